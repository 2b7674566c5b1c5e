"""A series of steps with error bars, which better runs overwrite from t = 0 on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_transverse.results.observables import Step

# These are fitted together with those of `bars.py`; `python -m benchmarks.error_bars` checks them.
SAFETY = 1.5  # covers an error that falls to 0.6 of itself, or less, from one bond to the next
_POWER = 0.45  # errors fall at least as this power of the weight dropped
_LEAST_RATIO = 1e-3  # of the weights that two runs drop, beyond which other errors take over
ROUNDING = 0.7  # no bar is below the precision to this power
LOSSLESS = 1e-13  # a share dropped by nothing but the cutoff

PRECISION = "the precision of the dtype sets the error, and a larger bond would not help"


@dataclass(frozen=True, eq=False)
class Estimate:
    """The best that is known of the steps 0, 1, ….

    Attributes:
        errors: The bars [..., step] by name; infinite where nothing is known.
        losses: What the latest run had dropped [..., step] up to each step, in its own measure.
        obstacle: What kept the bars from shrinking further, if anything.
    """

    steps: list[Step]
    errors: dict[str, Tensor]
    settings: dict[str, Any] = field(default_factory=dict)
    obstacle: str = ""
    losses: Tensor | None = None

    def values(self, name: str) -> Tensor:
        """An observable's values [..., step], without their gradient."""
        return torch.stack([step.values[name].detach() for step in self.steps], -1)

    def within(self, tol: float) -> int:
        """The number of steps, from t = 0 on, at which every bar is at most `tol`."""
        return int((worst(self.errors) <= tol).cumprod(0).sum())

    def distance(self, other: "Estimate | None", name: str) -> Tensor:
        """|own - other's values| [..., step], and infinity at the steps that `other` lacks."""
        own = self.values(name)
        distance = torch.full_like(own.real, torch.inf)
        if other is not None:
            count = min(len(self.steps), len(other.steps))
            distance[..., :count] = (own[..., :count] - other.values(name)[..., :count]).abs()
        return distance

    def ratio(self, other: "Estimate | None") -> Tensor | float:
        """What this run has dropped [..., step], as a share of what a coarser one has."""
        if other is None or self.losses is None or other.losses is None:
            return 1.0
        count, ratio = other.losses.shape[-1], torch.ones_like(self.losses)
        ratio[..., :count] = self.losses[..., :count] / other.losses[..., : ratio.shape[-1]]
        return ratio.nan_to_num(1.0).clamp(_LEAST_RATIO, 1)

    def gain(self, other: "Estimate | None") -> Tensor | float:
        """The share [..., step] of the `distance` to a coarser run that may be this run's error."""
        return self.ratio(other) ** _POWER

    def over(self, older: "Estimate | None") -> "Estimate":
        """This estimate, continued by an older one if that has bars up to a later time."""
        if older is None:
            return self
        count, known = (int(worst(e.errors).isfinite().cumprod(0).sum()) for e in (self, older))
        count = count if count < known else len(self.steps)
        errors = {
            name: torch.cat([error[..., :count], older.errors[name][..., count:]], -1)
            for name, error in self.errors.items()
        }
        return replace(self, steps=self.steps[:count] + older.steps[count:], errors=errors)


def envelope(sizes: Tensor) -> Tensor:
    """The largest of `sizes` [..., step] so far. Errors oscillate, and two runs cross by chance."""
    return sizes.nan_to_num(torch.inf, torch.inf).cummax(-1).values


def worst(errors: Mapping[str, Tensor]) -> Tensor:
    """The largest bar [step] of all observables and members."""
    return torch.cat([error.reshape(-1, error.shape[-1]) for error in errors.values()]).amax(0)
