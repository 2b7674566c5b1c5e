"""Lattices for `Quench(..., graph=)`. A list of edges or a NetworkX graph does as well."""

import math
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, pairwise
from typing import Any

from torch_transverse.inputs import plain, whole_number

__all__ = ["Graph", "bethe", "eagle", "heavy_hex"]

_EAGLE_ROWS, _EAGLE_WIDTH = 7, 15


@dataclass(frozen=True)
class Graph:
    """A finite graph, or the unit cell of an infinite lattice; it is `quench.graph`.

    Args:
        nodes: Their labels, in sorted order.
        edges: The places in `nodes` of the two ends of each edge.
        kinds: On an infinite lattice, the place of one site of each kind, highest degree first.
        girth: The length of the shortest loop, which is infinite in a tree.

    Examples:
        >>> quench = tt.Quench(tt.Ising(1, 1), "up", 0.1, graph=[("b", "a"), ("b", "c")])
        >>> quench.graph.nodes, quench.graph.girth
        (('a', 'b', 'c'), inf)
    """

    nodes: tuple[Any, ...]
    edges: tuple[tuple[int, int], ...]
    kinds: tuple[int, ...]
    girth: float

    @cached_property
    def _ends(self) -> list[list[tuple[int, int]]]:
        """For each node its edges, each with the end, 0 or 1, that the node is."""
        ends: list[list[tuple[int, int]]] = [[] for _ in self.nodes]
        for edge, pair in enumerate(self.edges):
            for end, node in enumerate(pair):
                ends[node].append((edge, end))
        return ends

    @cached_property
    def _colours(self) -> list[int]:
        """One for each edge, such that no two of a node are alike. A path has 0, 1, 0, …."""
        colours: dict[int, int] = {}
        for edge in sorted(range(len(self.edges)), key=lambda e: sorted(self.edges[e])):
            taken = {colours.get(e) for node in self.edges[edge] for e, _ in self._ends[node]}
            colours[edge] = next(colour for colour in count() if colour not in taken)
        return [colours[edge] for edge in range(len(self.edges))]

    def _distances(self, start: int) -> dict[int, tuple[int, int]]:
        """For each node that can be reached, its distance and the edge that led to it."""
        found, queue = {start: (0, -1)}, deque([start])
        while queue:
            for edge, end in self._ends[node := queue.popleft()]:
                if (other := self.edges[edge][1 - end]) not in found:
                    found[other] = found[node][0] + 1, edge
                    queue.append(other)
        return found

    def __repr__(self) -> str:
        if self.kinds:
            return f"Graph(infinite, degrees {[len(self._ends[node]) for node in self.kinds]})"
        return f"Graph({len(self.nodes)} nodes, {len(self.edges)} edges)"


def heavy_hex() -> Graph:
    """The infinite honeycomb with a further site on each edge, as on IBM's processors.

    Returns:
        A lattice with two kinds of site, of degrees 3 and 2. Its shortest loop has 12 edges.

    Examples:
        >>> tt.graphs.heavy_hex()
        Graph(infinite, degrees [3, 2])
    """
    edges = tuple((corner, middle) for corner in (0, 1) for middle in (2, 3, 4))
    return Graph(tuple(range(5)), edges, (0, 2), 12)


def bethe(degree: int) -> Graph:
    """The infinite tree in which every site has `degree` neighbours.

    Args:
        degree: 2 is the chain.

    Returns:
        A lattice with one kind of site, or with two if the state alternates.

    Raises:
        ValueError: If `degree` is not a whole number from 1 on.

    Examples:
        >>> tt.graphs.bethe(3)
        Graph(infinite, degrees [3])
    """
    return Graph((0, 1), ((0, 1),) * whole_number(degree, "degree", 1), (0,), math.inf)


def eagle() -> list[tuple[int, int]]:
    """The couplings of IBM's processor Eagle, in IBM's numbering of its 127 qubits.

    Returns:
        The 144 edges.

    Examples:
        >>> [edge for edge in tt.graphs.eagle() if 62 in edge]
        [(61, 62), (62, 63), (62, 72)]
    """
    places: list[tuple[int, int]] = []  # (line, column); the odd lines hold the bridges
    for row in range(_EAGLE_ROWS):
        columns = range(row == _EAGLE_ROWS - 1, _EAGLE_WIDTH - (row == 0))
        places += [(2 * row, column) for column in columns]
        if row < _EAGLE_ROWS - 1:
            places += [(2 * row + 1, column) for column in range(2 * (row % 2), _EAGLE_WIDTH, 4)]
    number = {place: n for n, place in enumerate(places)}
    along = [(number[a], number[b]) for a, b in pairwise(places) if b == (a[0], a[1] + 1)]
    down = [(n, number[y + 1, x]) for (y, x), n in number.items() if (y + 1, x) in number]
    return sorted(along + down)


def parse_graph(graph: Any) -> Graph:
    """From a lattice, a list of edges, or anything with `nodes` and `edges`."""
    if isinstance(graph, Graph):
        return graph
    nodes: Sequence[Hashable] = []
    if hasattr(graph, "nodes") and hasattr(graph, "edges"):
        nodes, graph = list(graph.nodes), [edge[:2] for edge in graph.edges]
    edges = plain(sorted(graph) if isinstance(graph, set | frozenset) else graph, "graph")
    edges = edges.tolist() if hasattr(edges, "tolist") else edges
    if not isinstance(edges, list | tuple) or not all(
        isinstance(edge, list | tuple) and len(edge) == 2 for edge in edges
    ):
        raise TypeError(
            "graph must be a list of pairs of nodes, a NetworkX graph, or from tt.graphs"
        )
    if not edges:
        raise ValueError("graph is empty: it has no edge")
    edges = [tuple(map(_label, edge)) for edge in edges]
    try:
        labels = sorted({*map(_label, nodes), *(node for edge in edges for node in edge)})
    except TypeError:
        raise TypeError(
            "the nodes of graph must be of one kind, so that they can be sorted"
        ) from None
    seen = set()
    for a, b in edges:
        if a == b:
            raise ValueError(f"graph has a loop on the node {a!r}; an edge must join two nodes")
        if frozenset((a, b)) in seen:
            raise ValueError(f"graph has the repeated edge ({a!r}, {b!r}); give each edge once")
        seen.add(frozenset((a, b)))
    place = {label: n for n, label in enumerate(labels)}
    pairs = tuple((place[a], place[b]) for a, b in edges)
    return Graph(tuple(labels), pairs, (), _girth(Graph(tuple(labels), pairs, (), math.inf)))


def sublattices(graph: Graph, name: str) -> list[int]:
    """0 or 1 for each node, such that neighbours differ."""
    sides: dict[int, int] = {}
    for node in range(len(graph.nodes)):
        if node not in sides:
            sides |= {other: far % 2 for other, (far, _) in graph._distances(node).items()}
    if any(sides[a] == sides[b] for a, b in graph.edges):
        raise ValueError(
            f"{name} alternates, but graph has a loop of odd length; give one per node"
        )
    return [sides[node] for node in range(len(graph.nodes))]


def _label(node: Any) -> Any:
    node = node.tolist() if hasattr(node, "tolist") else node
    return tuple(map(_label, node)) if isinstance(node, list | tuple) else node


def _girth(graph: Graph) -> float:
    """An edge outside the tree of shortest paths from a node closes a loop."""
    girth = math.inf
    for start in range(len(graph.nodes)):
        found = graph._distances(start)
        used = {edge for _, edge in found.values()}
        loops = [
            found[a][0] + found[b][0] + 1
            for edge, (a, b) in enumerate(graph.edges)
            if a in found and edge not in used
        ]
        if not loops and len(found) == len(graph.nodes):
            break
        girth = min([girth, *loops])
    return girth
