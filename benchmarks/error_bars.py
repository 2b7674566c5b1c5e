"""Whether the error bars of `converge` hold, on seeded random quenches with independent answers.

python -m benchmarks.error_bars [--seeds 300 360] [--cache FOLDER]
"""

import argparse
import warnings
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from tqdm import tqdm

import torch_transverse as tt
from benchmarks.peers.ising import exact_rate, exact_z
from tests.oracles.free_fermions import continuous_z

MAX_BOND, MOST_FOR_THE_CONE = 128, 54
ROUNDING = 1e-10  # smaller true errors count for the coverage, but not for bar / error
REFERENCE_BONDS = (64, 96)
REFERENCE_GAP = 1e-6  # a TEBD reference ends where its two bonds differ by more


class Case(NamedTuple):
    quench: tt.Quench
    name: str  # of the observable
    steps: int  # the most; a TEBD reference may end sooner
    exact: np.ndarray | None = None


def random_state(rng, dim=2):
    return rng.normal(size=dim) + 1j * rng.normal(size=dim)


def free_ising(rng):
    g, dt, steps = rng.uniform(0.3, 1.6), rng.uniform(0.08, 0.15), int(rng.integers(50, 90))
    state = str(rng.choice(["up", "+"]))
    exact = np.r_[float(state == "up"), exact_z(1, g, dt, steps, state)]
    return Case(tt.Quench(tt.Ising(1, g), state, dt), "Z", steps, exact)


def free_circuit(rng):
    """Hopping gates from the Néel state, which move each particle on its own."""
    angle, steps = rng.uniform(0.2, 0.5), int(rng.integers(12, 20))
    hop = np.cos(angle) * np.eye(2) + 1j * np.sin(angle) * np.eye(2)[::-1]
    gate, even = np.eye(4, dtype=complex), np.kron(np.eye(2 * steps + 2), hop)
    gate[1:3, 1:3] = hop
    step = np.roll(even, (1, 1), (0, 1)) @ even
    rows = [np.linalg.matrix_power(step, n)[0] for n in range(steps + 1)]
    exact = np.array([2 * np.sum(abs(row[::2]) ** 2) - 1 for row in rows])
    return Case(tt.Quench(tt.Brickwork(gate), "neel"), "Z", steps, exact)


def chaotic_ising(rng):
    model = tt.Ising(1, rng.uniform(0.6, 1.4), rng.uniform(0.3, 0.9))
    return Case(tt.Quench(model, random_state(rng), 0.1), str(rng.choice(["X", "Z", "XX"])), 60)


def xxz(rng):
    return Case(tt.Quench(tt.XXZ(1, rng.uniform(-1.5, 1.5)), "neel", 0.25), "Sz", 20)


def potts(rng):
    model = tt.Potts(1, rng.uniform(0.4, 1.4))
    return Case(tt.Quench(model, str(rng.choice(["up", "+"])), 0.1), "tau", 20)


def random_circuit(rng):
    a = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4))
    energies, vectors = np.linalg.eigh(a + a.conj().T)
    gate = vectors * np.exp(1j * rng.uniform(0.06, 0.12) * energies) @ vectors.conj().T
    return Case(tt.Quench(tt.Brickwork(gate), random_state(rng)), "Z", 12)


def kicked_ising(rng):
    model = tt.KickedIsing(*rng.uniform(0.25, 0.6, 3))
    return Case(tt.Quench(model, random_state(rng)), "X", 20)


def dephased_ising(rng):
    """Under Z jumps the state is not Gaussian, but Γ = -i⟨γγ⟩ of its Majoranas evolves alone."""
    g, rate, dt, steps = rng.uniform(0.5, 1.4), rng.uniform(0.01, 0.08), 0.15, 40
    ring, turn = np.eye(2 * steps + 2), np.array([[0, 1], [-1, 0]])

    def turned(angle):
        return np.kron(ring, np.cos(angle) * np.eye(2) + np.sin(angle) * turn)

    step = turned(g * dt) @ np.roll(turned(2 * dt), (1, 1), (0, 1)) @ turned(g * dt)
    fading = np.where(np.kron(ring, np.ones((2, 2))), 1, np.exp(-2 * rate * dt))
    gamma, exact = np.kron(ring, turn), [1.0]
    for _ in range(steps):
        gamma = fading * (step @ (fading * gamma) @ step.T)
        exact.append(gamma[0, 1])
    quench = tt.Quench(tt.Ising(1, g), "up", dt, jumps=[rate**0.5 * np.diag([1, -1])])
    return Case(quench, "Z", steps, np.array(exact))


def finite_chain(rng):
    """Eight sites in random fields, against the dense matrix of the step."""
    fields, steps = tt.PerSite(rng.uniform(-1, 1, 8)), int(rng.integers(8, 14))
    model = tt.Ising(1, fields, 0.4) if rng.random() < 0.5 else tt.XXZ(1, 0.7, fields)
    ket = random_state(rng)
    quench = tt.Quench(model, ket, 0.2, sites=8)
    step, kets = quench.step_mpo(8).dense().numpy(force=True), [reduce(np.kron, [ket] * 8)]
    for _ in range(steps):
        kets.append(step @ kets[-1])
    weights = abs(np.array(kets)).reshape(-1, *[2] * 8) ** 2 / np.vdot(ket, ket).real ** 8
    marginals = [np.moveaxis(weights, x, 1).reshape(steps + 1, 2, -1).sum(2) for x in range(1, 9)]
    return Case(quench, "Z", steps, np.stack(marginals, 1) @ [1, -1])


FAMILIES = [
    *(free_ising, chaotic_ising, xxz, potts, free_circuit),
    *(free_ising, chaotic_ising, random_circuit, kicked_ising, dephased_ising),
]
# The range of log10(tol), such that the first bond is seldom enough.
TOLERANCES = dict.fromkeys(FAMILIES, (-3.7, -2.5)) | {
    free_ising: (-5, -3),
    free_circuit: (-2.5, -2),
}


def by_tebd(case):
    """The values by TEBD, for as long as two bonds agree."""
    runs = [
        tt.TEBD(case.quench, case.steps, case.name, tt.Truncation(bond, cutoff=1e-22), False)
        for bond in REFERENCE_BONDS
    ]
    count = 1
    for coarse, fine in zip(*runs):
        if abs(coarse.values[case.name] - fine.values[case.name]) > REFERENCE_GAP:
            break
        count += 1
    return runs[1].result.values[case.name][:count].numpy(force=True)


def reference(case, seed, cache):
    if case.exact is not None:
        return case.exact
    if cache is None:
        return by_tebd(case)
    path = cache / f"{seed}.npy"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.save(path, by_tebd(case))
    return np.load(path)


class Trial(NamedTuple):
    family: str
    errors: np.ndarray  # the true ones, after each step
    bars: np.ndarray
    bond: int
    converged: bool


def drawn(seed, cache=None, family=None):
    """The case of a seed, up to where its reference ends, and a tolerance."""
    rng, family = np.random.default_rng(seed), family or FAMILIES[seed % len(FAMILIES)]
    case = family(rng)
    exact = reference(case, seed, cache)
    tol = 10 ** rng.uniform(*TOLERANCES.get(family, TOLERANCES[xxz]))
    return family.__name__, case._replace(steps=len(exact) - 1, exact=exact), tol


def observable_trial(family, case, tol, algorithm="auto"):
    problem = case.quench, case.steps, case.name
    most = MAX_BOND if algorithm == "auto" and not case.quench.sites else MOST_FOR_THE_CONE
    result = tt.converge(*problem, tol, most, False, algorithm=algorithm)
    errors = abs(result.values[case.name].numpy(force=True) - case.exact)[1:].ravel()
    bars = result.errors[case.name].numpy(force=True)[1:].ravel()
    return Trial(family, errors, bars, result.settings["max_bond"], result.converged)


def silent_error(case, bond):
    """The largest error of a plain cone before it warns, over the norm of the observable."""
    result = tt.LightCone(case.quench, case.steps, case.name, tt.Truncation(bond), False).run()
    errors = abs(result.values[case.name].numpy(force=True) - case.exact)
    errors = errors * (2 if case.name == "Sz" else 1)
    trusted = result.times.numpy(force=True) <= result.trusted_until
    return errors[trusted].max(), errors.max(), not trusted.all()


def trotter_trial(seed):
    rng = np.random.default_rng(seed)
    g, dt, tol = rng.uniform(0.3, 1.6), rng.uniform(0.15, 0.3), 10 ** rng.uniform(-4.5, -2.5)
    quench = tt.Quench(tt.Ising(1, g), "up", dt)
    result = tt.converge(quench, 10, "Z", tol, MAX_BOND, False, trotter=True)
    exact = continuous_z(1, g, dt * np.arange(11))
    errors = abs(result.values["Z"].numpy(force=True) - exact)[1:]
    bars, bond = result.errors["Z"].numpy(force=True)[1:], result.settings["max_bond"]
    return Trial("trotter", errors, bars, bond, result.converged)


def rate_trial(seed):
    rng = np.random.default_rng(seed)
    g, steps, cooling = rng.uniform(0.2, 1.5), int(rng.integers(30, 90)), int(rng.integers(3))
    network = tt.Quench(tt.Ising(1, g), "up", 0.1).amplitude(steps, cooling=cooling)
    tol = 10 ** rng.uniform(-6, -3)
    result = tt.converge_rate(network, tol, MAX_BOND, False)
    bond = result.settings["max_bond"]
    error = abs(result.rate.item() - exact_rate(1, g, 0.1, steps, cooling))
    errors, bars = np.array([error]), np.array([result.error.item()])
    return Trial("rate", errors, bars, bond, result.converged)


def figures(trials):
    """The share of the times within the bar, and the median and the least of bar / error."""
    errors, bars = (np.concatenate(parts) for parts in list(zip(*trials))[1:3])
    ratios = bars[errors > ROUNDING] / errors[errors > ROUNDING]
    return np.mean(errors <= bars), np.median(ratios), ratios.min()


def row(label, trials):
    covered, median, least = figures(trials)
    bonds = [t.bond for t in trials]
    cells = [
        label,
        f"{len(trials)} ({sum(t.converged for t in trials)})",
        sum(len(t.errors) for t in trials),
        f"{min(bonds)}–{max(bonds)}",
        f"{covered:.1%}",
        f"{median:.0f}",
        f"{least:.2g}",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(300, 360), help="a range")
    parser.add_argument("--cache", type=Path, help="a folder for the TEBD references")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", tt.AccuracyWarning)
    seeds = range(*arguments.seeds)
    cases = [drawn(seed, arguments.cache) for seed in tqdm(seeds, disable=None)]
    print("| Family | Runs (met tol) | Times | Final bond | Within bar | Median | Least |")
    print("|---" * 7 + "|")
    for algorithm in ("auto", "LightCone"):
        trials = [observable_trial(*case, algorithm) for case in cases]
        for family in dict.fromkeys(trial.family for trial in trials):
            print(row(family, [trial for trial in trials if trial.family == family]))
        print(row(f"all, {algorithm}", trials), flush=True)
    print(row("finite", [observable_trial(*drawn(s, None, finite_chain)) for s in seeds[::6]]))
    print(row("trotter", [trotter_trial(seed) for seed in seeds[::5]]), flush=True)
    print(row("rate", [rate_trial(seed) for seed in seeds[::3]]))
    silent, whole, warned = np.array([silent_error(c[1], b) for c in cases for b in (6, 8, 12)]).T
    print(f"plain cones: {silent.max():.1e} at most before a warning, and {whole.max():.1e} after")
    print(f"{warned[whole < 1e-3].mean():.0%} of the runs that err by less than 1e-3 warn")


if __name__ == "__main__":
    main()
