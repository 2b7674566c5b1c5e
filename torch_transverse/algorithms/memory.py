"""Whether a sweep fits on its device, before it starts."""

import math
import os
from pathlib import Path

import torch

_SMALL = 2**27  # bytes; a need below this is not worth asking the system about


def available(device: torch.device) -> float:
    """The bytes that can still be allocated on a device, or infinity if that cannot be told."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min(_free_on_host(), _free_in_container()) if device.type == "cpu" else math.inf


def environment_spacing(
    like: torch.Tensor, height: int, bond: int, vertical: int, leg: int, ways_out: str
) -> int:
    """How sparsely a sandwich must hold its environments so as to fit; 1 holds them all.

    Args:
        like: Any array [batch, ...] of the run.
        height: The number of layers.
        bond: The bond dimension of the two vectors.
        vertical: The size of all the columns' vertical legs together.
        leg: The size of the widest temporal leg.
        ways_out: What else the user can do, for the message.

    Raises:
        MemoryError: If even the sparsest does not fit.
    """
    unit = len(like) * like.element_size() * bond**2
    environment = unit * vertical
    working = unit * leg * (2 * height + 3 * vertical)  # the new vectors, and one contraction
    if working + height * environment < _SMALL:
        return 1
    free, sparse = available(like.device), math.isqrt(height) + 1
    if working + height * environment < free / 2:
        return 1
    need = working + 2 * sparse * environment
    if need > 0.9 * free:
        raise MemoryError(
            f"the next sweep, over {height} temporal sites at bond {bond}, needs "
            f"{need / 2**30:.3g} GiB, but {free / 2**30:.3g} GiB are free on {like.device}. Lower "
            "max_bond, use dtype=torch.complex64, a smaller batch or narrower observables"
            + ways_out
        )
    return sparse


def _free_on_host() -> float:
    try:
        lines = Path("/proc/meminfo").read_text().splitlines()
        return 1024 * int(next(x for x in lines if x.startswith("MemAvailable")).split()[1])
    except (OSError, StopIteration):  # not Linux: all of the memory is the best bound there is
        known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else math.inf


def _free_in_container() -> float:
    """The control group's limit, less what it holds besides file caches."""
    group = Path("/sys/fs/cgroup")
    try:
        used = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return int((group / "memory.max").read_text()) - int(used["anon"])
    except (OSError, ValueError, KeyError):  # no such group, or its limit is "max"
        return math.inf
