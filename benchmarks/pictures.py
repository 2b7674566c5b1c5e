"""Draws error against time taken, and the growth of the cost, into the manual's picture."""

from matplotlib.figure import Figure

import torch_transverse as tt
from benchmarks.problems import CHAOTIC, HERE, INTEGRABLE
from benchmarks.quenches import untuned
from benchmarks.timing import measured, timed

SECONDS = (0.03, 0.1, 0.3, 1, 3, 10)


def main(device):
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    (*errors, by_steps, by_bond) = figure.subplots(2, 2).flat
    for ax, name, problem in zip(errors, ("integrable", "chaotic"), (INTEGRABLE, CHAOTIC)):
        curves = {
            "LightCone": (problem.runner(device), (8, 12, 16, 24, 32, 48)),
            "LightCone, untuned": (untuned(problem, device), (8, 16, 24, 32)),
            "TEBD": (problem.runner(device, algorithm=tt.TEBD), (16, 32, 64, 128)),
        }
        for label, (run, bonds) in curves.items():
            entries = [measured(run, problem.exact(), bond) for bond in bonds]
            ax.loglog([e.seconds for e in entries], [e.error for e in entries], "o-", label=label)
            for e in entries:
                ax.annotate(
                    e.bond, (e.seconds, e.error), (4, 4), textcoords="offset points", size=8
                )
        ax.set(title=f"{name}, {problem.steps} steps", xlabel="seconds", ylabel="largest error")
        ax.set_xticks(SECONDS, [f"{tick:g}" for tick in SECONDS])
        ax.set_xticks([], minor=True)
    errors[0].legend(loc="lower left")

    def seconds(steps, bond):
        return timed(lambda: CHAOTIC._replace(steps=steps).runner(device)(bond))[0]

    steps, bonds = (25, 50, 100, 200), (8, 16, 32, 64, 128)
    by_steps.loglog(steps, [seconds(n, 16) for n in steps], "o-")
    by_steps.set(title="chaotic, bond 16", xlabel="steps", ylabel="seconds")
    by_bond.loglog(bonds, [seconds(40, bond) for bond in bonds], "o-")
    by_bond.set(title="chaotic, 40 steps", xlabel="bond", ylabel="seconds")
    for ax, ticks in ((by_steps, steps), (by_bond, bonds)):
        ax.set_xticks(ticks, [str(tick) for tick in ticks])
        ax.set_xticks([], minor=True)
    figure.savefig(HERE.parent / "docs" / "images" / "performance.png", dpi=90)
