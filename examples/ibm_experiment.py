"""IBM's kicked Ising experiment (Kim et al., Nature 618, 500), by belief propagation.

After 5 steps no loop of the 127 qubits matters yet, so the result is exact. After 20 steps it is an
approximation, here on the infinite lattice. The published values are those of Begušić, Gray and
Chan (arXiv:2308.05077), from their data under the MIT licence.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import torch_transverse as tt

PUBLISHED = np.loadtxt(Path(__file__).parents[1] / "benchmarks/peers/eagle.csv", delimiter=",")


def magnetisation(theta, graph, steps, bond, device):
    """The experiment's ⟨Z⟩ [angle, site], which in our convention is ⟨X⟩."""
    quench = tt.Quench(tt.KickedIsing(J=np.pi / 4, g=-theta / 2), "+", device=device, graph=graph)
    result = tt.BeliefPropagation(quench, steps, "X", tt.Truncation(bond)).run()
    return result.values["X"][:, -1].real.cpu().numpy()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take a small bond and few angles")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="save a picture")
    options = parser.parse_args(argv)
    table, bond = (PUBLISHED[[2, 12]], 8) if options.quick else (PUBLISHED, 24)

    theta = table[:, 0]
    early = magnetisation(theta, tt.graphs.eagle(), 5, 16, options.device).mean(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.AccuracyWarning)  # that the loops matter
        late = magnetisation(theta, tt.graphs.heavy_hex(), 20, bond, options.device)[:, 0]
    print("     θ   5 steps  published  20 steps  published")
    for row in zip(theta, early, table[:, 1], late, table[:, 2]):
        print("{:6.3f} {:9.6f} {:10.6f} {:9.4f} {:10.4f}".format(*row))
    if options.plot:
        draw(table, early, late, options.plot)
    return early - table[:, 1], late - table[:, 2]


def draw(table, early, late, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    titles = "mean of 127 qubits, 5 steps", "a site of degree 3, 20 steps"
    for ax, ours, theirs, title in zip(figure.subplots(1, 2), (early, late), table.T[1:], titles):
        ax.plot(table[:, 0], ours, label="belief propagation")
        ax.plot(table[:, 0], theirs, "ko", fillstyle="none", label="Begušić, Gray and Chan")
        ax.set(xlabel="θ", ylabel="⟨Z⟩", title=title)
    ax.legend()
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    main()
