"""Runs that `pickle` and `copy` can take at any moment."""

import io
import pickle
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from torch_transverse.linalg.autograd import refuse


class Copyable:
    """A copy goes on to the same values. No graph can be copied, so it refuses to backpropagate."""

    def __reduce__(self) -> tuple[Any, ...]:
        pickler = _Pickler(buffer := io.BytesIO(), self)
        pickler.dump(vars(self))
        return _rebuilt, (type(self), buffer.getvalue(), pickler.code[1:])


class _Pickler(pickle.Pickler):
    """Leaves functions and classes to the caller: `copy` and cloudpickle can take a lambda."""

    def __init__(self, file: io.BytesIO, run: Copyable) -> None:
        super().__init__(file)
        self.code: list[Any] = [run]  # its checkpoint refers back to it

    def persistent_id(self, part: Any) -> int | None:
        if not (isinstance(part, FunctionType | type) or part is self.code[0]):
            return None
        if part not in self.code:
            self.code.append(part)
        return self.code.index(part)

    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, Tensor) and part.grad_fn is not None:
            return _without_graph, (part.detach(),)
        return NotImplemented


def _rebuilt(kind: type, pickled: bytes, code: list[Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return code[index - 1] if index else run

    run: Any = object.__new__(kind)
    vars(run).update(Unpickler(io.BytesIO(pickled)).load())
    return run


@torch.enable_grad()
def _without_graph(value: Tensor) -> Tensor:
    reason = "a copy of a run carries no gradient; differentiate the run itself"
    return refuse(value, [value.new_zeros((), requires_grad=True)], reason)
