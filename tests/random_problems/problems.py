"""A problem as plain data: the physics, and nothing of how a user types it.

An operator is a tuple of names, one for each of some consecutive sites. A coupling is a number, a
tuple of numbers (a batch), a `Drive`, or a `Cell` of those.
"""

import math
from dataclasses import dataclass, fields

data = dataclass(frozen=True, repr=False)


class Data:
    """Prints as the call that makes it, without the defaults."""

    def __repr__(self):
        given = [f for f in fields(self) if repr(getattr(self, f.name)) != repr(f.default)]
        arguments = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in given)
        return f"{type(self).__name__}({arguments})"


@data
class Drive(Data):
    """mean + swing sin 2t; the mean may be a batch."""

    mean: object
    swing: float


@data
class Cell(Data):
    """Entries that repeat along the sites, or along the edges of a graph."""

    entries: tuple


@data
class Term(Data):
    """factor × the product of the couplings numbered `uses` × operator, and its adjoint if `hc`."""

    operator: tuple
    uses: tuple
    factor: float = 1
    hc: bool = False


@data
class Random(Data):
    """A random state of `span` sites, which repeats. Only that of one site can be mixed."""

    seed: int
    span: int = 1
    mixed: bool = False


@data
class Tilted(Data):
    """A state of one site, plus `amount` × a random one. If `mixed`, their densities are added."""

    state: object
    seed: int
    amount: float = 0.3
    mixed: bool = False


@data
class Dimer(Data):
    """The singlet of two spins."""

    span = 2


@data
class Skipping(Data):
    """A random state of the first and the last of `span` sites, with a product between them."""

    seed: int
    span: int


@data
class Cluster(Data):
    """A random state on every qubit, then CZ on every bond. It is typed as a ground state."""

    seed: int


@data
class Filled(Data):
    """The mixed state exp(mu × charge) of one site."""

    charge: str
    mu: float
    mixed = True


@data
class Thermal(Data):
    """The thermal state of the problem's own H(0)."""

    beta: float


@data
class Graph(Data):
    """`edges` are as the `container` lists them, and `nodes` in the order of their insertion."""

    nodes: tuple
    edges: tuple
    container: str = "list"
    weights: tuple = ()


@data
class Problem(Data):
    """With neither `sites` nor `graph`, the chain is infinite.

    `states` has one entry, or one for each member of a batch. Each is a `Thermal`, or a unit cell:
    a tuple of names and other states. A jump is (amplitude, name), and its amplitude a coupling.
    """

    site: str
    model: str
    couplings: tuple
    states: tuple
    own_terms: tuple = ()
    jumps: tuple = ()
    sites: int = None
    graph: Graph = None
    leads: tuple = (None, None)
    order: int = 2
    dt: float = 0.1
    steps: int = 1

    @property
    def terms(self):
        return self.own_terms or MODELS[self.model].terms

    @property
    def circuit(self):
        return self.model in ("KickedIsing", "Brickwork")

    @property
    def length(self):
        return len(self.graph.nodes) if self.graph else self.sites

    @property
    def reach(self):
        """The sites that the longest term covers."""
        return max(len(term.operator) for term in self.terms)

    @property
    def numbers(self):
        return self.couplings + tuple(amplitude for amplitude, _ in self.jumps)

    @property
    def batch(self):
        sizes = [members(c) for c in self.numbers] + [lead.batch for lead in self.leads if lead]
        return max([*sizes, len(self.states) if len(self.states) > 1 else 0])

    @property
    def thermal(self):
        return isinstance(self.states[0], Thermal) or any(x.thermal for x in self.leads if x)

    @property
    def clustered(self):
        return not self.thermal and any(isinstance(block, Cluster) for block in self.states[0])

    @property
    def period(self):
        cells = [state for state in self.states if not isinstance(state, Thermal)]
        spans = [sum(getattr(block, "span", 1) for block in cell) for cell in cells]
        return math.lcm(*spans, *(len(entries(c)) for c in self.numbers))

    @property
    def mixed(self):
        return bool(self.jumps) or any(
            [is_mixed(state) for state in self.states] + [x.mixed for x in self.leads if x]
        )


def is_mixed(state):
    return isinstance(state, Thermal) or any(
        block == "infinite_temperature" or getattr(block, "mixed", False) for block in state
    )


def entries(coupling):
    return coupling.entries if isinstance(coupling, Cell) else (coupling,)


def driven(coupling):
    return any(isinstance(entry, Drive) for entry in entries(coupling))


def members(coupling):
    """The size of a coupling's batch, or 0."""
    means = [entry.mean if isinstance(entry, Drive) else entry for entry in entries(coupling)]
    return max(len(mean) if isinstance(mean, tuple) else 0 for mean in means)


def value(coupling, x=0, t=0.0, member=0):
    if isinstance(coupling, Cell):
        return value(coupling.entries[x % len(coupling.entries)], x, t, member)
    if isinstance(coupling, Drive):
        return value(coupling.mean, x, t, member) + coupling.swing * math.sin(2 * t)
    return coupling[member] if isinstance(coupling, tuple) else coupling


def largest(coupling):
    """A bound on a coupling's modulus, at any place and time and in any member."""
    if isinstance(coupling, Cell):
        return largest(coupling.entries)
    if isinstance(coupling, Drive):
        return largest(coupling.mean) + abs(coupling.swing)
    return max(map(largest, coupling)) if isinstance(coupling, tuple) else abs(coupling)


def strength(problem, term, x=0, t=0.0, member=0):
    return term.factor * math.prod(value(problem.couplings[i], x, t, member) for i in term.uses)


@data
class Model(Data):
    """A named model, from the manual.

    Where that pins the step, `rows` are its (share of dt, numbers of the terms, parity of their
    first site or None). `charge` is a conserved density.
    """

    site: str
    terms: tuple
    rows: tuple = ()
    charge: str = None


def term(names, *uses, factor=-1, hc=False):
    return Term(tuple(names.split()), uses, factor, hc)


def there_and_back(*rows):
    halves = [(0.5, terms, parity) for terms, parity in rows[:-1]]
    return (*halves, (1, *rows[-1]), *halves[::-1])


ISING = (term("X X", 0), term("Z", 1), term("X", 2))
XXZ = (term("Sx Sx", 0), term("Sy Sy", 0), term("Sz Sz", 0, 1), term("Sz", 2))
BRICKS = there_and_back(([3], None), ([0, 1, 2], 0), ([0, 1, 2], 1))
# Legs 1 and 2: the bonds, then the rungs. The last coupling joins the legs across a bond, so that
# the gates are no products. In LADDER, the two before it break the mirror and the parity.
LADDER = (
    *(term("X1 X1", 0), term("Y1 Y1", 0), term("Z1 Z1", 1), term("X2 X2", 2), term("Y2 Y2", 2)),
    *(term("Z2 Z2", 1), term("X2 Y2", 5), term("Z1 Z2", 7)),
    *(term("Z1*Z2", 3), term("X1*X2", 4), term("Y1*Y2", 4), term("X1", 6)),
)
ISING_LADDER = (
    *(term("X1 X1", 0), term("X2 X2", 1), term("X1 X2", 7)),
    *(term("Z1", 2), term("Z2", 3), term("X1*X2", 4), term("Z1*Z2", 5), term("X1", 6)),
)
MODELS = {
    "Ising": Model("spin", ISING, there_and_back(([1], None), ([0, 2], None))),
    "XXZ": Model("spin", XXZ, BRICKS, "Sz"),
    "XXZ by axes": Model("spin", XXZ, there_and_back(*(([i], None) for i in (3, 0, 1, 2)))),
    "XXZ of spin 1": Model("spin 1", XXZ, BRICKS, "Sz"),
    "Potts": Model(
        "clock",
        (term("sigma sigmadag", 0, hc=True), term("tau", 1, hc=True)),
        there_and_back(([1], None), ([0], None)),
    ),
    "Fermions": Model(
        "fermion", (term("Cdag C", 0, hc=True), term("N N", 1, factor=1), term("N", 2)), (), "N"
    ),
    "FermiHubbard": Model(
        "electron",
        (
            term("Cdagup Cup", 0, hc=True),
            term("Cdagdown Cdown", 0, hc=True),
            term("NupNdown", 1, factor=1),
            term("N", 2),
        ),
        charge="N",
    ),
    "BoseHubbard": Model(
        "boson",
        (term("Bdag B", 0, hc=True), term("Bdag*Bdag*B*B", 1, factor=0.5), term("N", 2)),
        charge="N",
    ),
    "PXP": Model("rydberg", (term("P X P", 0, factor=1), term("N", 1))),
    "KickedIsing": Model("spin", ISING, ((1, [0, 2], None), (1, [1], None))),
    # These two fit any site with two parts, and are typed as a `NearestNeighbor`.
    "Ladder": Model(
        None, LADDER, there_and_back((range(8, 12), None), (range(8), 0), (range(8), 1))
    ),
    "Ising ladder": Model(
        None, ISING_LADDER, there_and_back((range(3, 8), None), (range(3), None))
    ),
    # These two take `own_terms`. The gate of a brickwork is exp(-i × its terms).
    "Hamiltonian": Model(None, ()),
    "Brickwork": Model(None, (), ((1, range(9), 0), (1, range(9), 1))),
}
