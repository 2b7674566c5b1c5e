"""Long chains, mirror images and sites with parts, for each of which the library has a shortcut.

Many are drawn so as just to miss it. The steps are long, since windows.py is exact for any.
"""

from dataclasses import replace

from hypothesis import assume
from hypothesis import strategies as st

import torch_transverse as tt
from tests.random_problems import bounds, windows
from tests.random_problems.judge import array, check, hold, unbarred
from tests.random_problems.matrices import RUNGS
from tests.random_problems.problems import Cell, Drive, Tilted, entries
from tests.random_problems.quenches import BOND, ENTRIES, read
from tests.random_problems.spellings import Spelling
from tests.random_problems.strategies import forms, one_of, operators, problems, tuples

CHAINS = ["Ising", "XXZ", "XXZ", "KickedIsing", "Brickwork", "Potts", "XXZ of spin 1"]
chains = problems(["infinite"], CHAINS, batches=(0, 0, 0, 0, 2), without="correlated")

# An `MPS` would be made from the dense vector of the whole chain.
named = forms.map(lambda f: replace(f, model="named", state=f.state.replace("MPS", "arrays")))


def shifted(entry, amount):
    if isinstance(entry, Drive):
        return replace(entry, mean=shifted(entry.mean, amount))
    return tuple(a + amount for a in entry) if isinstance(entry, tuple) else entry + amount


def edited(problem, index, edit):
    """With edit(x, cell) on each site x: of a coupling, or of the states if `index` is None."""

    def renewed(cell):
        return tuple(edit(x, cell) for x in range(problem.sites))

    if index is None:
        return replace(problem, states=tuple(map(renewed, problem.states)))
    couplings = list(problem.couplings)
    couplings[index] = Cell(renewed(entries(couplings[index])))
    return replace(problem, couplings=tuple(couplings))


@st.composite
def changed(draw, problem, sites, amounts):
    """The problem with another coupling or state on these sites."""
    index, amount = draw(one_of([*range(len(problem.couplings)), None])), draw(one_of(amounts))

    def edit(x, cell):
        entry = cell[x % len(cell)]
        if x not in sites:
            return entry
        if index is not None:
            return shifted(entry, amount)
        return Tilted(entry, 0, abs(amount), problem.mixed)

    return edited(problem, index, edit)


@st.composite
def timed(draw, problem, widths, most=4):
    """(problem, observables), with no more steps than the windows allow."""
    dt = 1 if problem.circuit else draw(one_of([4, 1])) * problem.dt
    problem = replace(problem, order=2, dt=dt, steps=1)
    widths = [w for w in widths if w <= (problem.sites or w) and windows.fits(problem, w)]
    assume(widths)
    observables = tuple(dict.fromkeys(draw(tuples(operators(problem.site, widths), 1, 2))))
    widest = max(map(len, observables))
    steps = [n for n in range(1, most + 1) if windows.fits(replace(problem, steps=n), widest)]
    return replace(problem, steps=draw(one_of(steps))), observables


@st.composite
def stretches(draw):
    """A periodic chain with impurities, changed bonds and domain walls."""
    problem = replace(draw(chains), sites=draw(st.integers(30, 120)))
    for x in draw(tuples(st.integers(0, problem.sites - 1), 0, 3)):
        sites = range(x, draw(one_of([x + 1, problem.sites])))
        problem = draw(changed(problem, sites, [0.5, -1.0, 1e-3]))
    return draw(timed(problem, (1, 1, 2, 3)))


@st.composite
def palindromes(draw):
    """The left half of a periodic chain and its mirror image, maybe in a trap or with a flaw."""
    length = draw(st.integers(3, 12) | st.integers(30, 41))
    problem = replace(draw(chains), sites=length)
    depth = draw(one_of([0, 2.0]))

    def fold(x, cell, last=length - 1):
        return cell[min(x, last - x) % len(cell)]

    problem = edited(problem, None, fold)
    if problem.site == "spin" and len(problem.states) == 1 and draw(one_of([False, False, True])):
        problem = replace(problem, states=(("up", "down"),))  # its own image only after a flip
    for i in range(len(problem.couplings)):
        last = length - max(len(term.operator) for term in problem.terms if i in term.uses)

        def trap(x, cell, last=last):
            return shifted(fold(x, cell, last), depth * ((2 * x - last) / length) ** 2)

        problem = edited(problem, i, trap)
    jumps = [(tuple(fold(x, entries(c)) for x in range(length)), a) for c, a in problem.jumps]
    problem = replace(problem, jumps=tuple((Cell(cell), name) for cell, name in jumps))
    if draw(st.booleans()):
        problem = draw(changed(problem, [draw(st.integers(0, length - 1))], [1e-3, 0.1]))
    return draw(timed(problem, (1, 1, 2, 3)))


@st.composite
def ladders(draw, lengths, widths=(1, 1, 2)):
    kinds = ["2 x 2", *RUNGS]
    options = {"batches": (0, 0, 0, 0, 2), "without": "correlated"}
    problem = draw(problems(["infinite"], ["Ladder", "Ising ladder"], kinds, **options))
    kept = problem.couplings[: draw(one_of([5, 7]))]  # the others break symmetries
    couplings = *kept, *[0] * (7 - len(kept)), draw(one_of([0, 0, 0, 1e-3]))
    problem = replace(problem, couplings=couplings, sites=draw(one_of(lengths)))
    return draw(timed(problem, widths, most=2))


def compare(trial, entry, spelling, exact, run):
    """Holds run(steps, observables) to the `exact` values."""
    problem = spelling.problem
    scales = {name: bounds.scale(problem, name) for name in exact}
    with trial.of(entry):
        result = run(problem.steps, spelling.observables(exact))
        hold(lambda _: read(result, spelling, exact, 1), exact, scales)


def evolve(trial, label, case, form):
    problem, observables = case
    spelling, name = Spelling(problem, form), "FiniteChain" if problem.sites else "LightCone"

    def run(*arguments):
        return ENTRIES[name].run(spelling.quench(), *arguments)

    compare(trial, f"{name}, {label}", spelling, windows.expectations(problem, observables), run)


@check(5, case=stretches(), form=named)
def long_chains(trial, case, form):
    evolve(trial, "long", case, form)


@check(6, case=palindromes(), form=named)
def mirror_images(trial, case, form):
    evolve(trial, "mirrored", case, form)


@check(6, case=ladders([None, None, None, 2, 3, 4, 7, 8]), form=named)
def sites_with_parts(trial, case, form):
    evolve(trial, "parts", case, form)


@check(3, case=ladders([None, None, 3, 4], [1]), form=named, at=one_of([0, 1, "equal"]))
def correlators_with_parts(trial, case, form, at):
    problem, observables = case
    a, b, spelling = observables[0], observables[-1], Spelling(problem, form)
    distances = [0, 1] if windows.fits(problem, 2) else [0]
    scale = bounds.scale(problem, a) * bounds.scale(problem, b)
    exact = windows.correlator(problem, a, b, distances, at)
    with trial.of("correlator, parts"):
        spelled = spelling.operator(a), spelling.operator(b)
        result = tt.correlator(spelling.quench(), *spelled, problem.steps, distances, at, BOND)
        found = array(result.values), unbarred(result) * scale
        hold(lambda _: {"C": found}, {"C": exact}, {"C": scale})


@check(3, case=ladders([12], [1]), form=named, sites=one_of([2, 1, 3]), kept=st.booleans())
def leads_with_parts(trial, case, form, sites, kept):
    """The first sites of a long chain, with the rest as a quench or, if `kept`, its influence."""
    problem, observables = case
    spelling, rest = (Spelling(replace(problem, sites=n), form) for n in (sites, None))
    exact = {a: v[..., :sites] for a, v in windows.expectations(problem, observables).items()}

    def run(steps, spelled):
        lead = tt.influence(rest.quench(), steps, BOND) if kept else rest.quench()
        return tt.FiniteChain(spelling.quench(), steps, spelled, BOND, leads=(None, lead)).run()

    compare(trial, f"FiniteChain({'influence' if kept else 'leads'}), parts", spelling, exact, run)
