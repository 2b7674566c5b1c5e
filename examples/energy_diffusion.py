"""Energy diffusion in a chaotic Ising chain at infinite temperature.

D(t) is the integral of the energy current's autocorrelation, over the susceptibility. It creeps
towards the diffusion constant, 1.446 according to arXiv:2310.06886.
"""

import argparse

import torch_transverse as tt

LIMIT = 1.446


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="stop at t = 2")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="save a picture")
    options = parser.parse_args(argv)

    model = tt.Ising(J=1, g=1.4, h=0.9045)
    quench = tt.Quench(model, "infinite_temperature", 0.1, options.device)
    result = tt.transport(quench, "energy", 20 if options.quick else 140, tol=0.02)
    for t, d, bar in list(zip(result.times, result.diffusion, result.errors))[::10]:
        print(f"D({t:4.1f}) = {d:.4f} ± {bar:.0e}")
    print(f"The bond is {result.bond_dim}, and the published limit {LIMIT}.")
    if options.plot:
        draw(result.to("cpu"), options.plot)
    return result


def draw(result, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(result.times, result.autocorrelation.abs())
    left.set(xlabel="time", ylabel="|autocorrelation of the current|")
    result.plot(ax=right)
    right.axhline(LIMIT, color="k", linestyle=":", label="arXiv:2310.06886")
    right.legend(loc="lower right")
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    main()
