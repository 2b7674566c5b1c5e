"""The Fermi-Hubbard quench of arXiv:2605.04025: 60 sites at U = -2, from the Néel state.

IBM's processor took 166 s for its 30 steps of 0.2. At bond 32 the library warns early, so two
checks follow the table: the number of up spins, and the middle against the infinite chain.
"""

import argparse
from pathlib import Path

import numpy as np

import torch_transverse as tt

U, DT, BOND = -2, 0.2, 32
INFINITE = Path(__file__).parents[1] / "benchmarks" / "peers" / "hubbard.csv"  # good to 0.004


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take a shorter chain and time")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="save a picture")
    options = parser.parse_args(argv)
    sites, steps = (6, 4) if options.quick else (60, 30)

    quench = tt.Quench(tt.FermiHubbard(t=1, U=U), "neel", DT, options.device, sites=sites)
    names = ["Nup", "Sz", "NupNdown"]
    result = tt.FiniteChain(quench, steps, names, tt.Truncation(BOND)).run()
    up, spin, double = (result.values[name].real.cpu().numpy() for name in names)

    # The staggered magnetisation (-1)^x ⟨Sz⟩ and the double occupancy [time, 2] of two sites.
    curves = {
        name: np.stack([(-1) ** x * spin[:, x], double[:, x]], 1)
        for name, x in {"middle": sites // 2, "edge": 0}.items()
    }
    times = DT * np.arange(steps + 1)
    print(f"{'':4}{'staggered ⟨Sz⟩':>20}{'⟨n↑ n↓⟩':>20}\n{'t':>4}" + "    middle      edge" * 2)
    for t, middle, edge in list(zip(times, *curves.values()))[::2]:
        print(f"{t:4.1f}" + "".join(f"{a:10.4f}{b:10.4f}" for a, b in zip(middle, edge)))

    infinite = np.loadtxt(INFINITE, delimiter=",")[: steps + 1]
    drift, gap = abs(up.mean(1) - 0.5).max(), abs(curves["middle"] - infinite).max()
    print(f"The library trusts the run until t = {result.trusted_until:.1f}.")
    print(f"The mean of ⟨n↑⟩, which is conserved, is within {drift:.0e} of 1/2.")
    print(f"The middle is within {gap:.0e} of the infinite chain.")
    if options.plot:
        draw(times, up, curves, infinite, result.trusted_until, options.plot)
    return up, curves


def draw(times, up, curves, infinite, trusted_until, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.4), layout="constrained")
    panels = figure.subplot_mosaic("ab;ac")
    sites = np.arange(up.shape[1])
    mesh = panels["a"].pcolormesh(sites, times, up, cmap="RdBu_r", vmin=0.35, vmax=0.65)
    panels["a"].set(title="spin-up density ⟨n↑⟩", xlabel="site", ylabel="time")
    figure.colorbar(mesh, extend="both")
    for n, (key, label) in enumerate({"b": "staggered ⟨Sz⟩", "c": "⟨n↑ n↓⟩"}.items()):
        ax = panels[key]
        for name, curve in curves.items():
            ax.plot(times, curve[:, n], label=name)
        ax.plot(times, infinite[:, n], "k.", markersize=4, label="infinite chain")
        if trusted_until < times[-1]:
            ax.axvline(
                trusted_until, color="grey", linestyle=":", label="last time without a warning"
            )
        ax.set(ylabel=label)
    panels["b"].legend()
    panels["c"].set(xlabel="time")
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    main()
