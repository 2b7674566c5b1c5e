"""Random vectors and columns as the kernel takes them, with their dense forms."""

from functools import reduce

import numpy as np
import torch

from tests.oracles import random_arrays as ra
from torch_transverse.boundary.boundary import Boundary
from torch_transverse.networks.column import Block, Column


def random_problem(rng, device, count, height=7):
    """L, `count` columns and R; then the dense L, g, W, g, …, W, g, R."""

    def raw(array):
        return torch.tensor(array, device=device)[None]

    dims = [2] * height
    ends = [ra.chain(rng, dims, bond) for bond in (3, 4)]
    left, right = (Boundary(list(map(raw, arrays)), raw(np.array(0.5))) for arrays in ends)
    metrics = rng.uniform(0.5, 2, (count + 1, height, 2)) * [1, -1]
    diagonals = [np.diag(reduce(np.kron, metric)) for metric in metrics]
    columns, factors = [], [np.exp(0.5) * ra.vector(ends[0]), diagonals[0]]
    for x in range(count):
        arrays, (bottom, top) = ra.gaussian(rng, height, 3, 2, 2, 3), ra.gaussian(rng, 2, 3)
        blocks = [Block(*map(raw, parts)) for parts in zip(arrays, metrics[x], metrics[x + 1])]
        columns.append(Column(raw(bottom), blocks, raw(top)))
        closed = [
            np.tensordot(bottom, arrays[0], 1)[None],
            *arrays[1:-1],
            arrays[-1] @ top[:, None],
        ]
        factors += [ra.matrix(closed), diagonals[x + 1]]
    return left, columns, right, [*factors, np.exp(0.5) * ra.vector(ends[1])]


def dense(vector):
    arrays = [tensor[0].numpy(force=True) for tensor in vector.tensors]
    return np.exp(vector.log_scale.item()) * ra.vector(arrays)
