"""Work that has outgrown the CPU, and its way to the card."""

from copy import copy
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_transverse.inputs.devices import HOST, Placement
from torch_transverse.machine.settings import is_worth_a_card
from torch_transverse.models.model import Model
from torch_transverse.networks.recipe import Recipe

Value = TypeVar("Value")


def card_for(placement: Placement, batch: int | None, side: int) -> torch.device | None:
    """The card for matrices of this side, if they are worth one and the user has left the choice.

    Smaller work does not look for a card, and so does not start CUDA.
    """
    if placement.is_free and is_worth_a_card(batch or 1, side) and placement.device != HOST:
        return placement.device
    return None


def place_for_good(recipe: Recipe, placement: Placement, max_bond: int) -> Recipe:
    """The recipe of a run that will not move later, on the card if `max_bond` is worth it."""
    card = card_for(placement, recipe.batch, recipe.dim**2 * max_bond)
    return recipe if card is None else move(recipe, card)


@torch.enable_grad()
def move(value: Value, device: torch.device) -> Value:
    """`value` with all its arrays on `device`, their gradients and its caches included.

    Nothing is read from the user again, so a run keeps its numbers and its gauge. What occurs twice
    stays one object. Models, functions and other objects of the user's are shared, not copied.
    """
    copies: dict[int, Any] = {}

    def visit(part: Any) -> Any:
        if id(part) not in copies:
            copies[id(part)] = rebuild(part)
        return copies[id(part)]

    def rebuild(part: Any) -> Any:
        if isinstance(part, Tensor):
            return part.to(device)
        if isinstance(part, torch.device):
            return device
        if type(part) is dict:
            return {visit(key): visit(entry) for key, entry in part.items()}
        if type(part) in (list, tuple, set, frozenset):
            return type(part)(map(visit, part))
        is_own = type(part).__module__.startswith("torch_transverse.")
        if not is_own or isinstance(part, Model | Placement):
            return part
        if isinstance(part, tuple):  # a named one
            return type(part)(*map(visit, part))
        twin = copies[id(part)] = copy(part)  # noted first, since its parts may refer back to it
        for name in getattr(part, "__slots__", None) or vars(part):
            object.__setattr__(twin, name, visit(getattr(part, name)))  # it may be frozen
        return twin

    return visit(value)
