"""Peak memory of the cone beyond importing torch, each case in a process of its own."""

import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context


def peak(device):
    """The peak so far in megabytes: of the device's allocations, or of the process."""
    import torch

    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated(device) / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def run_in_child(function, *arguments):
    """A child inherits the peak of its parent, so it comes from a server that has run nothing."""
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes(device, steps, bond, gradient):
    """The growth of the peak during one run."""
    import torch

    before = peak(device)
    import torch_transverse as tt

    g = torch.tensor(0.7, dtype=torch.float64, requires_grad=gradient)
    quench = tt.Quench(tt.Ising(1, g), "up", 0.1, device)
    values = tt.LightCone(quench, steps, "Z", tt.Truncation(bond), False).run().values["Z"]
    if gradient:
        warnings.simplefilter("ignore", tt.AccuracyWarning)
        values.real.sum().backward()
    return peak(device) - before


def main(device):
    for steps, bond, gradient in (
        (100, 64, False),
        (100, 32, True),
        (25, 32, False),
        (250, 32, False),
    ):
        megabytes = run_in_child(peak_megabytes, device, steps, bond, gradient)
        print(
            f"{steps} steps, bond {bond}{', gradient' * gradient}: {megabytes:.0f} MB", flush=True
        )
