"""The spectrum of the antiferromagnetic Heisenberg chain, hot and cool.

At infinite temperature S(k, ω) is even in ω, and slow at small k, where spin is conserved. On
cooling its weight moves to ω > 0 and towards k = π, between the edges of the two-spinon continuum.
"""

import argparse

import numpy as np

import torch_transverse as tt


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take a short time and a warm chain")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="save a picture")
    options = parser.parse_args(argv)
    beta, steps, bond = (0.5, 3, 12) if options.quick else (3, 26, 28)

    model = tt.XXZ(J=-1, delta=1)
    cool = tt.thermal_state(model, beta, tol=1e-3, device=options.device)
    print(cool)
    k, omega = np.linspace(0, 2 * np.pi, 81), np.linspace(-4, 4, 161)
    spectra = {}
    for name, state in {"β = 0": "infinite_temperature", f"β = {beta}": cool}.items():
        quench = tt.Quench(model, state, 0.25, options.device)
        spectra[name] = tt.structure_factor(
            quench, "Sz", steps, k, omega, truncation=tt.Truncation(bond)
        )
        static = spectra[name].in_time[:, 0].real
        print(
            f"{name}: S(π) = {static[40]:.4f}, and the mean over k, {static[1:].mean():.5f}, is 1/4"
        )
    if options.plot:
        draw(spectra, k, options.plot)
    return spectra


def draw(spectra, k, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for ax, (name, spectrum) in zip(figure.subplots(1, 2), spectra.items()):
        spectrum.plot(ax).set(title=name)
    ax.plot(k, np.pi / 2 * abs(np.sin(k)), "w:", k, np.pi * np.sin(k / 2), "w:", linewidth=1)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    main()
