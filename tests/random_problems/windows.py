"""What is right on a chain of any length: the manual's circuit on a window round the light cone.

This is exact for product states and second-order steps whose bonds commute or make a brickwork.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from tests.oracles import dense
from tests.random_problems import oracle
from tests.random_problems.matrices import SITES, matrix
from tests.random_problems.problems import MODELS, Cell, entries


def cone(problem, x, width):
    """The sites that can affect an operator on so many sites from x on."""
    start, stop, reach = x, x + width, problem.steps
    if any(parity is not None for _, _, parity in MODELS[problem.model].rows):
        start, stop, reach = start - start % 2, stop + stop % 2, 2 * reach  # whole even bonds
    if problem.sites:
        return range(max(start - reach, 0), min(stop + reach, problem.sites))
    return range(start - reach, stop + reach)


def positions(problem, width):
    return range(problem.sites - width + 1 if problem.sites else 1)


def fits(problem, width):
    """Whether each window can be evolved in a moment."""
    sites = max(len(cone(problem, x, width)) for x in positions(problem, width))
    return SITES[problem.site].dim ** sites <= (260 if problem.mixed else 47000)


def along(cell, sites):
    return tuple(cell[x % len(cell)] for x in sites)


def cut_out(problem, sites):
    """The open chain of these sites, with a cell for everything."""
    return replace(
        problem,
        couplings=tuple(Cell(along(entries(c), sites)) for c in problem.couplings),
        states=tuple(along(cell, sites) for cell in problem.states),
        jumps=tuple((Cell(along(entries(c), sites)), name) for c, name in problem.jumps),
        sites=len(sites),
    )


def each_member(problem, answer):
    found = np.array([answer(member) for member in range(problem.batch or 1)])
    return found if problem.batch else found[0]


def expectations(problem, observables):
    """As `oracle.expectations`."""

    @cache
    def history(window, member):
        return oracle.Dense(window, member, pinned=True).history()

    def measure(names, member):
        a, dim, values = matrix(problem.site, names), SITES[problem.site].dim, []
        for x in positions(problem, len(names)):
            sites = cone(problem, x, len(names))
            states = history(cut_out(problem, sites), member)
            values.append([dense.expectation(s, a, x - sites.start, dim) for s in states])
        return np.transpose(values) if problem.sites else values[0]

    return {a: each_member(problem, lambda m, a=a: measure(a, m)) for a in observables}


def correlator(problem, a, b, distances, at):
    """⟨A_x(t) B_0(t_B)⟩ [time, x] for operators on one site, at distances that are not negative."""
    sites = cone(problem, 0, max(distances) + 1)

    def answer(member):
        system = oracle.Dense(cut_out(problem, sites), member, pinned=True)
        later = [system.operator(a, x - sites.start) for x in distances]
        return system.correlator(later, system.operator(b, -sites.start), at, False)

    return each_member(problem, answer)
