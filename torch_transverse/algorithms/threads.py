"""One CPU thread for small matrices, which take longer to share out than to multiply."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

_SMALL = 200**2  # entries, over the whole batch


@contextmanager
def threads_for(entries: int, device: torch.device) -> Iterator[None]:
    """A context for work on matrices of this size; the user's setting is back at its end."""
    threads = torch.get_num_threads()
    if threads == 1 or entries > _SMALL or device.type != "cpu":
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
