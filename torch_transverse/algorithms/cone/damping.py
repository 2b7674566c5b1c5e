from torch_transverse.networks.grid import Grid
from torch_transverse.networks.recipe import Recipe
from torch_transverse.truncation.settings import Truncation

DISCOUNT = 0.15


def chosen_damping(recipe: Recipe, truncation: Truncation) -> float:
    return 0.3


def discount_rates(recipe: Recipe, grid: Grid) -> list[float]:
    rates = [0.0] * grid.heights[0]
    for distance, start, stop in zip(recipe.distances, grid.heights, grid.heights[1:]):
        rates += [DISCOUNT * distance / (stop - start)] * (stop - start)
    return rates
