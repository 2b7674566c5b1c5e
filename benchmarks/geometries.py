"""Finite chains, sites with parts and baths: each time over that of a yardstick, and the errors.

A figure in brackets is a target. The comparisons with an earlier release need git and its history.
"""

import shutil
import subprocess
import sys
import tempfile
from functools import partial, reduce
from pathlib import Path

import numpy as np

import torch_transverse as tt
from benchmarks.memory import peak, run_in_child
from benchmarks.peers.ising import I, X, Y, Z
from benchmarks.problems import CHAOTIC, HERE, HUBBARD, NEEL, stored
from benchmarks.timing import evolution, measured, timed

RELEASE = "f6ccfbc"
SITES, LONG, HUBBARD_SITES = 40, 400, 60  # multiples of 4, so that the middle site is even
BOND, LARGE_BOND, HUBBARD_BOND = 40, 128, 32
EDGE = stored("peers/edge", slice(4))


def say(label, seconds, yardstick, target, *notes):
    ratio = f"{label}: {seconds / yardstick:.2f}× [{target}], {seconds:.1f} s / {yardstick:.1f} s"
    print(ratio, *notes, sep=", ", flush=True)


def describe_error(difference, target=None):
    return f"error {abs(difference).max():.1e}" + (f" [{target:g}]" if target else "")


def time_chain(problem, device, sites, bond):
    """(seconds, values [step, observable, site]) of the problem on an open chain."""
    quench = tt.Quench(problem.model, problem.state, problem.dt, device, sites=sites)
    return timed(partial(evolution(quench, problem.steps, problem.names, tt.FiniteChain), bond))


def race_chain(name, problem, device):
    """Returns the time of the cone, and the values on the shorter chain."""
    exact = problem.exact()
    cone = measured(problem.runner(device), exact, BOND)
    print(f"{name}, the cone: {cone}")
    seconds, values = time_chain(problem, device, SITES, BOND)
    error = describe_error(values[..., SITES // 2] - exact)
    say(f"{name}, {SITES} sites over the cone", seconds, cone.seconds, "12×", f"middle {error}")
    longer, wide = time_chain(problem, device, LONG, BOND)
    error = describe_error(wide[..., LONG // 2] - exact)
    say(f"{name}, {LONG} sites over {SITES}", longer, seconds, "2×", f"middle {error}")
    return cone.seconds, values


def race_chaotic(device):
    _, values = race_chain("Chaotic", CHAOTIC, device)
    edge = values[:, CHAOTIC.names.index("Z"), :4] - EDGE[: len(values)]
    print(f"Chaotic, the edge for two steps: {describe_error(edge[:2], 1e-5)}")
    print(f"Chaotic, the edge up to t = 4: {describe_error(edge[:40], 1.5e-3)}")
    exact = CHAOTIC.exact()[:70]
    entry = measured(CHAOTIC._replace(steps=len(exact)).runner(device), exact, LARGE_BOND)
    print(f"Chaotic, the cone up to t = 7: {entry} [1e-4]", flush=True)


def race_xxz(device):
    cone, _ = race_chain("XXZ", NEEL, device)
    fields = tt.PerSite(np.random.default_rng(0).uniform(-0.3, 0.3, SITES))
    seconds, values = time_chain(NEEL._replace(model=tt.XXZ(1, 0.5, fields)), device, SITES, BOND)
    drift = f"Σ Sz {describe_error(values.sum(-1))}"
    say("XXZ, random fields over the clean cone", seconds, cone, "30×", drift)


def time_hubbard_chain(problem, device, sites, bond):
    return *time_chain(problem, device, sites, bond), peak(device)


def race_hubbard(device):
    sys.path.insert(0, str(HERE / "peers"))  # the peers import each other by their bare names
    from sketch_ladder import hubbard

    exact = HUBBARD.exact()
    sketch = measured(lambda b: hubbard(-2, HUBBARD.dt, HUBBARD.steps, b)[1:], exact, HUBBARD_BOND)
    print(f"Hubbard, the sketch: {sketch}")
    cone = measured(HUBBARD.runner(device), exact, HUBBARD_BOND)
    error = f"error {cone.error:.1e} [{HUBBARD.tolerance}]"
    say("Hubbard, the cone over the sketch", cone.seconds, sketch.seconds, "1.5×", error)

    problem = HUBBARD._replace(names=[*HUBBARD.names, "Nup", "Ndown"], exact=None)
    arguments = problem, device, HUBBARD_SITES, HUBBARD_BOND
    seconds, values, megabytes = run_in_child(time_hubbard_chain, *arguments)
    error = describe_error(values[:, :2, HUBBARD_SITES // 2] - exact)
    notes = f"middle {error}", f"peak {megabytes / 1000:.2f} GB [4 GB]"
    say(f"Hubbard, {HUBBARD_SITES} sites over the sketch", seconds, sketch.seconds, "30×", *notes)


def time_correlator(device, steps=100, bond=32):
    """(seconds, errors). The run of 10 steps is exact to 1e-5."""
    quench = tt.Quench(tt.XXZ(1, 1), "infinite_temperature", 0.5, device)

    def correlate(steps):
        options = {"truncation": tt.Truncation(bond), "progress": False}
        return tt.correlator(quench, "Sz", "Sz", steps, **options).values[10, 0]

    (seconds, late), (_, exact) = (timed(partial(correlate, n)) for n in (steps, 10))
    return seconds, f"{describe_error(late - exact)} at t = 5"


def time_bath(device, steps=70, bond=24):
    """(seconds, errors) of the first site of the chaotic chain, with the rest as its lead."""
    quench = partial(tt.Quench, CHAOTIC.model, CHAOTIC.state, CHAOTIC.dt, device)

    def evolve():
        leads = None, tt.influence(quench(), steps, tt.Truncation(bond), False)
        return tt.FiniteChain(quench(sites=1), steps, "Z", progress=False, leads=leads).run()

    seconds, result = timed(evolve)
    errors = result.values["Z"][1:, 0].real.cpu().numpy() - EDGE[:steps, 0]
    words = (f"{describe_error(errors[:n])} up to t = {n * CHAOTIC.dt:g}" for n in (2, 20, 40, 70))
    return seconds, ", ".join(words)


def export_release(folder):
    """Whether the release's package could be written into the folder."""
    archive = Path(folder, "release.zip")
    command = ["git", "archive", "--output", archive, RELEASE, "torch_transverse"]
    if not shutil.which("git"):
        return False
    if subprocess.run(command, cwd=HERE.parent, capture_output=True).returncode:
        return False
    shutil.unpack_archive(archive, folder)
    return True


def run_release(folder, function, device):
    """A child takes over its parent's path, and so imports the package from the folder."""
    sys.path.insert(0, folder)
    try:
        assert run_in_child(locate_package).is_relative_to(folder)
        return run_in_child(function, device)
    finally:
        sys.path.remove(folder)


def locate_package():
    return Path(tt.__file__)


def race_release(device):
    with tempfile.TemporaryDirectory() as folder:
        if not (exported := export_release(folder)):
            print(f"Release {RELEASE} is skipped: git or that commit is missing.")
        for name, function in {"Heisenberg ⟨Sz(t) Sz⟩": time_correlator, "Bath": time_bath}.items():
            seconds, errors = run_in_child(function, device)
            print(f"{name}: {seconds:.1f} s, {errors}", flush=True)
            if exported:
                before, errors = run_release(folder, function, device)
                print(f"{name}, release {RELEASE}: {before:.1f} s, {errors}")
                print(f"{name}, over the release: {seconds / before:.2f}×", flush=True)


def time_ladder(device, steps=6, bond=12):
    """Three XXZ legs with Heisenberg rungs, each rung a site."""

    def on(pauli, leg):
        return reduce(np.kron, [pauli if n == leg else I for n in range(3)])

    couplings = (X, 0.25), (Y, 0.25), (Z, 0.15)
    legs = sum(c * np.kron(on(p, n), on(p, n)) for n in range(3) for p, c in couplings)
    rungs = sum(0.2 * on(p, n) @ on(p, n + 1) for n in range(2) for p in (X, Y, Z))
    quench = tt.Quench(tt.NearestNeighbor(legs, rungs), np.eye(8)[0b010], 0.25, device)
    seconds, _ = timed(partial(evolution(quench, steps, {"Z": on(Z, 0)}), bond))
    print(f"A ladder of three legs, {steps} steps at bond {bond}: {seconds:.1f} s")


def main(device):
    for run in (race_chaotic, race_xxz, race_hubbard, race_release, time_ladder):
        run(device)
