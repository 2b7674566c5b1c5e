"""The central charge of the critical Ising chain, from the generalized entropy of its echo.

Conformal field theory predicts S(t) = s₀ + iπc/12 + (c/6) log[(2T/π) sin(πt/T)] with c = 1/2
(arXiv:2405.14706).
"""

import argparse

import numpy as np

import torch_transverse as tt

DT, COOLING = 0.1, 2


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take shorter times")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="save a picture")
    options = parser.parse_args(argv)

    quench = tt.Quench(tt.Ising(J=1, g=1), state="up", dt=DT, device=options.device)
    lengths = np.array([20, 30, 40] if options.quick else [40, 60, 80, 100])
    profiles = []
    for steps in lengths:
        echo = tt.PowerMethod(quench.amplitude(steps, cooling=COOLING), tt.Truncation(24)).run()
        entropies = tt.entropies.generalized(echo.left, echo.right).cpu().numpy()
        profiles.append(entropies[COOLING:-COOLING])  # the cuts within real time

    middles = np.array([profile[len(profile) // 2] for profile in profiles])
    slope, offset = np.polyfit(np.log(2 * DT * lengths / np.pi), middles.real, 1)
    print(f"{'T':>5} {'Re S(T/2)':>10} {'Im S(T/2)':>10} {'π/24':>8}")
    for steps, middle in zip(lengths, middles):
        print(f"{DT * steps:5.1f} {middle.real:10.4f} {middle.imag:10.4f} {np.pi / 24:8.4f}")
    print(f"c from the growth of Re S: {6 * slope:.3f} (exact 0.5)")

    if options.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 3.5), layout="constrained")
        real, imaginary = figure.subplots(1, 2)
        for steps, profile in zip(lengths, profiles):
            x, total = np.arange(1, steps) / steps, DT * steps
            real.plot(x, profile.real, ".", markersize=3)
            chord = 2 * total / np.pi * np.sin(np.pi * x)
            real.plot(x, offset + slope * np.log(chord), color="0.6", linewidth=1)
            imaginary.plot(x, profile.imag, ".", markersize=3, label=f"T = {total:g}")
        imaginary.axhline(np.pi / 24, color="0.6", label="πc/12")
        real.set(xlabel="t / T", ylabel="Re S", title=f"fit: c = {6 * slope:.3f}")
        imaginary.set(xlabel="t / T", ylabel="Im S")
        imaginary.legend()
        figure.savefig(options.plot, dpi=150)
    return 6 * slope


if __name__ == "__main__":
    main()
