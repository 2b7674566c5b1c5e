"""The generalized entropy of the echo of the critical three-state Potts chain.

Conformal field theory predicts that its imaginary part tends to πc/12, with c = 4/5
(arXiv:2405.14706).
"""

import argparse

import numpy as np

import torch_transverse as tt

DT, COOLING, LIMIT = 0.1, 2, np.pi * 0.8 / 12


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take shorter times")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="save a picture")
    options = parser.parse_args(argv)

    quench = tt.Quench(tt.Potts(J=1, g=1), state=[1, 1, 1], dt=DT, device=options.device)
    truncation = tt.Truncation(max_bond=24 if options.quick else 48)
    lengths = [10, 20, 30] if options.quick else [10, 20, 40, 60, 80]
    print(f"{'T':>4} {'Re S(T/2)':>10} {'Im S(T/2)':>10} {'πc/12':>8} {'c':>6}")
    profiles = []
    for steps in lengths:
        echo = tt.PowerMethod(quench.amplitude(steps, cooling=COOLING), truncation).run()
        entropies = tt.entropies.generalized(echo.left, echo.right).cpu().numpy()
        profiles.append(entropies[COOLING:-COOLING])  # the cuts within real time
        middle = entropies[len(entropies) // 2]
        charge = 12 * middle.imag / np.pi
        print(
            f"{DT * steps:4.1f} {middle.real:10.4f} {middle.imag:10.4f} {LIMIT:8.4f} {charge:6.3f}"
        )

    if options.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 3.5), layout="constrained")
        ax = figure.subplots()
        for steps, profile in zip(lengths, profiles):
            ax.plot(np.arange(1, steps) / steps, profile.imag, label=f"T = {DT * steps:g}")
        ax.axhline(LIMIT, color="0.6", linestyle="--", label="πc/12 at c = 4/5")
        ax.set(xlabel="t / T", ylabel="Im S", title="Critical Potts chain")
        ax.legend()
        figure.savefig(options.plot, dpi=150)
    return charge


if __name__ == "__main__":
    main()
