"""TEBD against the light cone with RDM and RTM truncation, in an integrable and a chaotic chain.

The four panels follow the figure of numerical results in S. Carignano, "The ITransverse.jl library
for transverse tensor network contractions": ⟨Z⟩ at a fixed bond, and the bond at a fixed cutoff.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import torch_transverse as tt

DT, CUTOFF = 0.1, 1e-8
G = 0.7  # of the integrable chain
REFERENCE = Path(__file__).parents[1] / "benchmarks" / "peers" / "chaotic.csv"
METHODS = {"TEBD": "rdm", "RDM": "rdm", "RTM": "rtm_sym"}


def free_fermions(steps, modes=4096):
    """⟨Z⟩ of the integrable quench: one step rotates each pair of momenta by a fixed angle."""
    k = (np.arange(modes) + 0.5) * np.pi / modes
    cos, sin = np.cos(2 * DT), np.sin(2 * DT)
    angle = np.arccos(np.cos(2 * G * DT) * cos + np.sin(2 * G * DT) * sin * np.cos(k))
    excited = sin * np.sin(k) * np.sin(np.arange(steps + 1)[:, None] * angle) / np.sin(angle)
    return 1 - 2 * (excited**2).mean(1)


def large_bond(steps):
    """⟨Z⟩ of the chaotic quench, from TeNPy's TEBD at bond 1024."""
    return np.append(0, np.loadtxt(REFERENCE, delimiter=",")[:steps, 2])


def magnetisation(name, quench, steps, bond):
    """⟨Z⟩ at every step. The cone is narrow, with a tip so blunt that truncation sets the error."""
    if name == "TEBD":
        run = tt.TEBD(quench, steps, "Z", tt.Truncation(bond, method=METHODS[name]))
    else:
        truncation = tt.Truncation(bond, method=METHODS[name], solver="qr")
        run = tt.LightCone(quench, steps, "Z", truncation, tip=5)
    return run.run().values["Z"].real.cpu().numpy()


def bond_growth(name, quench, steps, cap):
    """The bond at each step from the first, as long as it stays below `cap`."""
    truncation = tt.Truncation(cap, CUTOFF, METHODS[name])
    if name == "TEBD":
        run = tt.TEBD(quench, steps, "Z", truncation)
    else:  # one column a step, read at once, so that the bond belongs to that step's time
        run = tt.LightCone(quench, steps, "Z", truncation, stride=1, tip=0)
    bonds = []
    for step in run:
        if step.bond_dim >= cap:
            break
        bonds.append(step.bond_dim)
    return np.array(bonds)


def compare(title, quench, exact, bond, cap):
    """For each method, its ⟨Z⟩ and its bonds; prints a line about each."""
    print(f"{title}: error of <Z> at bond {bond}, and last bond below {cap} at cutoff {CUTOFF:g}")
    steps, curves = len(exact) - 1, {}
    for name in METHODS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tt.AccuracyWarning)  # the failures are what is drawn
            z, bonds = (
                magnetisation(name, quench, steps, bond),
                bond_growth(name, quench, steps, cap),
            )
        error, curves[name] = abs(z - exact), (z, bonds)
        within = DT * (np.cumprod(error < 1e-3).sum() - 1)
        print(
            f"{name:>6}: largest {error.max():.1e}, below 1e-3 to t = {within:4.1f}; "
            f"bond {bonds[-1]} at t = {DT * len(bonds):.1f}",
            flush=True,
        )
    return curves


def plot(rows, path):
    """One row for each quench: ⟨Z⟩ above its error on the left, and the bonds on the right."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 7), layout="constrained")
    axes = figure.subplot_mosaic("ab;ab;Ab;cd;cd;Cd")
    for (title, exact, bond, curves), keys in zip(rows, ("aAb", "cCd")):
        values, errors, growth = (axes[key] for key in keys)
        times = DT * np.arange(len(exact))
        values.plot(times, exact, color="0.8", linewidth=5, label="reference")
        for (name, (z, bonds)), colour, style in zip(curves.items(), "120", ("-", "-", "--")):
            values.plot(times, z, f"C{colour}{style}", label=name)
            errors.semilogy(times, abs(z - exact), f"C{colour}{style}")
            growth.semilogy(times[1 : len(bonds) + 1], bonds, f"C{colour}{style}", label=name)
        values.set(ylabel="⟨Z⟩", title=f"({keys[0]}) {title}, bond {bond}", xticklabels=[])
        errors.set(xlabel="t", ylabel="error", ylim=(1e-8, 1), yticks=(1e-8, 1e-4, 1))
        growth.set(xlabel="t", ylabel="bond", title=f"({keys[2]}) {title}, cutoff {CUTOFF:g}")
        growth.set_xlim(errors.get_xlim())
    axes["a"].legend(ncols=2)
    axes["b"].legend()
    figure.savefig(path, dpi=100)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take short times and small bonds")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="save the picture")
    options = parser.parse_args(argv)

    integrable = tt.Quench(tt.Ising(J=1, g=G), "up", DT, options.device)
    chaotic = tt.Quench(tt.Ising(J=1, g=-1.05, h=0.5), "+y", DT, options.device)
    cap, rows = 16 if options.quick else 100, []
    for title, quench, reference, steps, bond in (
        ("integrable", integrable, free_fermions, 120, 64),
        ("chaotic", chaotic, large_bond, 80, 128),
    ):
        exact, bond = (reference(20), 16) if options.quick else (reference(steps), bond)
        rows.append((title, exact, bond, compare(title, quench, exact, bond, cap)))

    if options.plot:
        plot(rows, options.plot)
    return rows


if __name__ == "__main__":
    main()
