"""Progress bars that suit terminals and notebooks, and stay out of logs."""

import os

from tqdm.auto import tqdm


def progress_bar(progress: bool | None, label: str, total: float | None) -> tqdm:
    """A bar over `total` units of work, or a counter if the total is not known.

    With `progress=None` it shows only in a terminal or a notebook. Ranks other than 0 show none.
    """
    disable = None if progress is None else not progress
    if os.environ.get("RANK", "0") != "0":
        disable = True
    layout = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]" if total else None
    # Work is counted in units of equal cost, so the plain average gives the honest estimate.
    return tqdm(desc=label, total=total, disable=disable, bar_format=layout, smoothing=0)


def checked_progress(progress: object) -> bool | None:
    """The user's `progress` argument."""
    if progress is not None and progress not in (True, False):
        raise TypeError(f"progress must be True, False or None, got {progress!r}")
    return None if progress is None else bool(progress)
