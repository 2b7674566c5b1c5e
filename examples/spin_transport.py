"""Spin transport in the infinite XXZ chain at infinite temperature, from ⟨Sz_x(t) Sz_0⟩.

At delta = 0 the correlator is J_x(Jt)²/4, and its variance in x grows ballistically, as t²/2. The
interaction slows the spread down. At every delta the correlator sums to 1/4.
"""

import argparse

import numpy as np

import torch_transverse as tt

DT = 0.25


def bessel(orders, arguments):
    """J_n(z) [z, n], from the integral over one period."""
    angles = np.linspace(0, 2 * np.pi, 256, endpoint=False)
    return np.cos(orders[:, None] * angles - arguments[:, None, None] * np.sin(angles)).mean(-1)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take a shorter time")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="save a picture")
    options = parser.parse_args(argv)
    steps, reach, bond = (6, 4, 12) if options.quick else (20, 9, 32)

    times, x, maps = DT * np.arange(steps + 1), np.arange(-reach, reach + 1), {}
    for delta in (0, 1.5) if options.quick else (0, 1, 1.5):
        quench = tt.Quench(tt.XXZ(J=1, delta=delta), "infinite_temperature", DT, options.device)
        result = tt.correlator(quench, "Sz", "Sz", steps, reach, truncation=tt.Truncation(bond))
        maps[delta] = result.values.real.cpu().numpy()
    exact = bessel(x, times) ** 2 / 4

    variances = {f"delta = {delta}": 4 * values @ x**2 for delta, values in maps.items()}
    columns = {"exact at 0": times**2 / 2, **variances}
    print("The variance of the profile")
    print(f"{'t':>4}" + "".join(f"{name:>13}" for name in columns))
    for n in range(0, steps + 1, 2):
        print(f"{times[n]:4.1f}" + "".join(f"{column[n]:13.4f}" for column in columns.values()))
    error = abs(maps[0] - exact).max()
    print(f"delta = 0: the largest error, with that of dt = {DT}, is {error:.1e}")
    for delta, values in maps.items():
        print(f"delta = {delta}: the sum misses 1/4 by {abs(values.sum(1) - 0.25).max():.1e}")
    if options.plot:
        draw(times, x, maps, options.plot)
    return maps, exact


def draw(times, x, maps, path):
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    panels = figure.subplots(1, len(maps), sharey=True)
    for ax, (delta, values) in zip(panels, maps.items()):
        mesh = ax.pcolormesh(x, times, values.clip(1e-4), cmap="magma", norm=LogNorm(1e-4, 0.25))
        ax.set(title=f"delta = {delta}", xlabel="distance")
    panels[0].set(ylabel="time")
    figure.colorbar(mesh, label="⟨Sz_x(t) Sz_0⟩")
    figure.savefig(path, dpi=150)


if __name__ == "__main__":
    main()
