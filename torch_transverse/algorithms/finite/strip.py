"""A row of columns between two edge vectors, and the left and right vectors at each of its cuts.

    L_start - E - E - … - E - R_stop

One pass from each edge makes the vectors, each compressed by its own RDM, which is safe for every
partner. If that fills the bond, every vector now has its true partner, and two more passes renew
each pair by its RTM, in a damped gauge.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torch_transverse.algorithms.cone.damping import discount_rates
from torch_transverse.algorithms.fronts import SIDES
from torch_transverse.machine.memory import environment_spacing
from torch_transverse.networks.column import Column, Vector
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.layer import Side
from torch_transverse.networks.recipe import Recipe
from torch_transverse.truncation.discount import Discount
from torch_transverse.truncation.kernel import compress_alone, compress_pair
from torch_transverse.truncation.sandwich import Sandwich
from torch_transverse.truncation.settings import Truncation, pruning, squeezing, uses_subspace

_DAMPING = 0.3


class Insertion(NamedTuple):
    """A matrix [batch, new, old] on the vertical leg of a site, above `height` layers."""

    site: int
    height: int
    matrix: Tensor


class Known(NamedTuple):
    """Undamped vectors by their cuts, and the largest share [batch] that was dropped from them."""

    lefts: dict[int, Vector]
    rights: dict[int, Vector]
    discarded: Tensor


def spacing_for(columns: Sequence[Column], bond: int, pairs: int = 1) -> int:
    """The spacing of the columns' environments that leaves room for `pairs` new pairs of vectors.

    Raises:
        MemoryError: If there is none.
    """
    bottom, blocks, top = columns[0]
    leg = max((max(block.tensor.shape[2:4]) for block in blocks), default=1)
    vertical, advice = top.shape[1] ** len(columns), "take fewer steps or sites"
    narrower = "measure narrower observables" * (len(columns) > 2)
    return environment_spacing(bottom, len(blocks), bond, vertical, leg * pairs, advice, narrower)


def strip_rates(recipe: Recipe, grid: Grid) -> list[float]:
    """A steeper discount than the cone's, since early times are read below a whole future."""
    return [3 * rate for rate in discount_rates(recipe, grid)]


def unpartnered(truncation: Truncation, dtype: torch.dtype) -> Truncation:
    """The RDM truncation of a vector whose partner is not known yet."""
    if truncation.method == "rdm":
        return truncation
    return replace(pruning(truncation, dtype), solver="qr" if uses_subspace(truncation) else "full")


class Strip:
    """The passes over a row of columns, done one column at a time.

    Args:
        sites: The columns. Cut x lies to the left of site x.
        rates: The discount of each layer in the damped gauge, if any.
        known: The edge vectors, and any others that need no RDM pass. None is an open chain.

    Attributes:
        grid: The network, in the gauge that the vectors are in.
    """

    def __init__(
        self,
        grid: Grid,
        sites: range,
        truncation: Truncation,
        rates: Sequence[float] = (),
        known: Known | None = None,
        insertion: Insertion | None = None,
    ) -> None:
        self.grid, self.sites, self.truncation = grid, sites, truncation
        self._rates = rates if truncation.method == "auto" else ()
        self._insertion, self._alone = insertion, unpartnered(truncation, grid.space.dtype)
        end = grid.empty().padded(grid.height, grid.bottoms[0])
        known = known or Known({sites.start: end}, {sites.stop: end}, end.log_scale)
        self.lefts, self.rights = dict(known.lefts), dict(known.rights)
        self._dropped = {sites.start: known.discarded}
        self._tasks: deque[Callable[[], None]] = deque()
        cuts = sites[1:]
        self._tasks += [partial(self._push, "left", c) for c in cuts if c not in self.lefts]
        self._tasks += [partial(self._push, "right", c) for c in cuts[::-1] if c not in self.rights]
        if truncation.method != "rdm" and cuts:
            self._tasks += [self._regauge]
            self._tasks += [partial(self._refine, cut) for cut in (*cuts, *cuts[-2::-1])]
        self.work = len(self._tasks)

    @property
    def work_left(self) -> int:
        """How many more calls of `advance` there can be, of `work` in all."""
        return len(self._tasks)

    @property
    def unpushed(self) -> int:
        """The number of vectors that the RDM passes have yet to make."""
        return sum((c not in self.lefts) + (c not in self.rights) for c in self.sites[1:])

    @property
    def bond_dim(self) -> int:
        return max(v.bond_dim for v in (*self.lefts.values(), *self.rights.values()))

    @property
    def discarded(self) -> Tensor:
        """The largest share [batch] dropped at a bond, in the latest pass over each cut."""
        return torch.stack(list(self._dropped.values())).amax(0)

    @torch.no_grad()
    def advance(self) -> None:
        """Do one column. An interrupt loses that column only."""
        self._tasks[0]()
        self._tasks.popleft()

    def finish(self, bar: tqdm, share: float = 1.0) -> None:
        """Do all that is left, and move a progress bar on by `share`."""
        start = bar.n
        while self.work_left:
            self.advance()
            bar.update(start + share * (1 - self.work_left / self.work) - bar.n)

    def forget(self) -> None:
        """Free the vectors."""
        self.lefts, self.rights = {}, {}

    def column(self, site: int) -> Column:
        """The column of a site, with the insertion if it is there."""
        column = self.grid.column(site)
        if self._insertion is None or self._insertion.site != site:
            return column
        return column.inserted(self._insertion.height, self._insertion.matrix)

    def sandwich(self, site: int, width: int) -> Sandwich:
        """The columns of `width` sites between their two vectors."""
        left, right = self.lefts[site], self.rights[site + width]
        columns = [self.column(x) for x in range(site, site + width)]
        spacing = spacing_for(columns, max(left.bond_dim, right.bond_dim))
        return Sandwich(left, columns, right, spacing)

    def _push(self, side: Side, cut: int) -> None:
        """L_cut = L_{cut - 1} E, or R_cut = E R_{cut + 1}."""
        if side == "left":
            vectors, column, old = self.lefts, self.column(cut - 1).mirrored(), self.lefts[cut - 1]
        else:
            vectors, column, old = self.rights, self.column(cut), self.rights[cut + 1]
        spacing_for([column] * 2, old.bond_dim, (self.unpushed + 1) // 2)
        new = compress_alone(column, old, self._alone)
        dropped = torch.maximum(new.discarded, self._dropped.get(cut, new.discarded))
        vectors[cut], self._dropped[cut] = new.vectors[0], dropped

    def _regauge(self) -> None:
        """Start the RTM passes of "auto", or drop them if `max_bond` has forced nothing out."""
        if self.truncation.method != "auto":
            return
        if not float(self.discarded.max()) > (self._alone.cutoff or 0):
            self._tasks = deque([self._tasks[0]])
            return
        grid = self.grid.damped(_DAMPING)

        def moved(vector: Vector, cut: int) -> Vector:
            ratios = zip(vector.tensors, self.grid.weights(cut), grid.weights(cut))
            return vector._replace(tensors=[a * (w / v)[:, None, :, None] for a, v, w in ratios])

        sides = [{c: moved(v, c) for c, v in side.items()} for side in (self.lefts, self.rights)]
        self.grid, self.lefts, self.rights = grid, *sides

    def _refine(self, cut: int) -> None:
        """Renew both vectors of a cut from those of its two neighbours."""
        auto = self.truncation.method == "auto"
        truncation = squeezing(self.truncation) if auto else self.truncation
        discounts = [Discount(self.grid.idles(cut, s), self._rates) for s in SIDES if self._rates]
        new = compress_pair(self.sandwich(cut - 1, 2), truncation, False, discounts, refined=auto)
        self.lefts[cut], self.rights[cut], self._dropped[cut] = *new.vectors, new.discarded
