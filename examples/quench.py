"""⟨Z(t)⟩ of the infinite Ising chain after a quench, beside the exact free-fermion value."""

import argparse
import warnings

import numpy as np

import torch_transverse as tt

G, DT = 0.7, 0.1
BOND, TEBD_BOND = 32, 64


def exact_z(steps, modes=4096):
    """Free fermions: one step rotates each pair of momenta ±k by a fixed angle."""
    k = (np.arange(modes) + 0.5) * np.pi / modes
    cos, sin = np.cos(2 * DT), np.sin(2 * DT)
    angle = np.arccos(np.cos(2 * G * DT) * cos + np.sin(2 * G * DT) * sin * np.cos(k))
    excited = sin * np.sin(k) * np.sin(np.arange(steps + 1)[:, None] * angle) / np.sin(angle)
    return 1 - 2 * (excited**2).mean(1)


def plot(quench, cone, exact, path):
    """The cone, TEBD at a larger bond and the exact curve, above the errors of the first two."""
    from matplotlib.figure import Figure

    by_svd = tt.Truncation(TEBD_BOND, method="rdm")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.AccuracyWarning)  # its failure is what is drawn
        tebd = tt.TEBD(quench, len(exact) - 1, "Z", by_svd).run().to("cpu")
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    top.plot(cone.times, exact, color="0.8", linewidth=5, label="exact")
    for result, colour, label in (
        (tebd, "C1", f"TEBD, bond {TEBD_BOND}"),
        (cone, "C0", f"LightCone, bond {BOND}"),
    ):
        z = result.values["Z"].real.numpy()
        top.plot(result.times, z, color=colour, label=label)
        bottom.semilogy(result.times, abs(z - exact), color=colour)
    top.set(ylabel="⟨Z⟩", ylim=(0.35, 0.7))
    top.set_title(f"Infinite Ising chain, g = {G}, from all spins up")
    top.legend(ncols=3, loc="upper right", frameon=False)
    bottom.set(xlabel="t", ylabel="error", xlim=(0, DT * (len(exact) - 1)), ylim=(1e-10, 1))
    figure.savefig(path, dpi=110)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="stop at t = 3")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="run TEBD too, and save a picture of both")
    options = parser.parse_args(argv)

    steps = 30 if options.quick else 150
    quench = tt.Quench(tt.Ising(J=1, g=G), state="up", dt=DT, device=options.device)
    cone = tt.LightCone(quench, steps, observables="Z", truncation=tt.Truncation(max_bond=BOND))
    result, exact = cone.run().to("cpu"), exact_z(steps)
    z = result.values["Z"].real.numpy()

    print(f"{'t':>4} {'<Z>':>11} {'exact':>11}")
    for step in range(0, steps + 1, 10):
        print(f"{result.times[step]:4.1f} {z[step]:11.8f} {exact[step]:11.8f}")
    error = abs(z - exact).max()
    print(f"largest error {error:.1e}")

    if options.plot:
        plot(quench, result, exact, options.plot)
    return error


if __name__ == "__main__":
    main()
