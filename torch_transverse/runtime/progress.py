"""Progress bars that suit terminals and notebooks, and stay out of logs."""

import os
import sys

import torch.distributed as dist
from tqdm import tqdm


def progress_bar(progress: bool | None, label: str, total: float | None, done: float = 0) -> tqdm:
    """A bar over `total` units of work, or a counter if the total is not known.

    With `progress=None` it shows only in a terminal or a notebook. Ranks other than 0 show none.
    It is plain text everywhere, so a notebook needs no widgets.
    """
    notebook = _in_notebook()
    stream = sys.stdout if notebook else sys.stderr  # notebooks paint stderr as an error
    if progress is None:
        progress = notebook or (hasattr(stream, "isatty") and stream.isatty())
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        file=stream,
        disable=not progress or _rank() != 0,
        bar_format="{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]" if total else None,
        miniters=0,
        smoothing=0,  # work is counted in units of equal cost, so the plain average is honest
    )


def checked_progress(progress: object) -> bool | None:
    """The user's `progress` argument."""
    if progress is not None and progress not in (True, False):
        raise TypeError(f"progress must be True, False or None, got {progress!r}")
    return None if progress is None else bool(progress)


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def _rank() -> int:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank()
    return 0 if os.environ.get("RANK", "0") == "0" else 1
