"""The cost of gradients and batches, its growth with the steps, and where the time goes."""

import torch
from torch.profiler import ProfilerActivity, profile
from torch.utils.flop_counter import FlopCounterMode

import torch_transverse as tt
from benchmarks.timing import timed

ARITHMETIC = {"aten::bmm", "aten::mm", "aten::baddbmm"}
FACTORISATIONS = {"aten::linalg_qr", "aten::_linalg_eigh", "aten::_linalg_svd"}


def z(device, g, steps, bond, h=0.0):
    quench = tt.Quench(tt.Ising(1, g, h), "up", 0.1, device)
    return tt.LightCone(quench, steps, "Z", tt.Truncation(bond), False).run().values["Z"].real


def gradient(device):
    g = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    for steps, bond in ((40, 48), (100, 32)):
        value, _ = timed(lambda: z(device, 0.8, steps, bond))  # noqa: B023
        both, _ = timed(lambda: z(device, g, steps, bond)[-1].backward())  # noqa: B023
        print(f"value and gradient, {steps} steps at bond {bond}: {both / value:.1f}× the value")


def batch(device):
    fields = torch.linspace(0.5, 1.5, 32, dtype=torch.float64)
    loop, _ = timed(lambda: [z(device, g, 30, 8) for g in fields])
    together, _ = timed(lambda: z(device, fields, 30, 8))
    print(f"32 members, 30 steps at bond 8: {loop / together:.1f}× faster than a loop")


def growth(device):
    short, long = (timed(lambda n=n: z(device, 0.7, n, 16))[0] for n in (30, 300))
    print(f"300 steps at bond 16: {long / short:.0f}× the time of 30")


def efficiency(device, steps=40, bond=128):
    def run():
        return z(device, -1.05, steps, bond, 0.5)

    with profile(activities=[ProfilerActivity.CPU]) as profiler:
        seconds, _ = timed(run)
    spent = {event.key: event.cpu_time_total / 1e6 for event in profiler.key_averages()}
    products, factors = (
        sum(spent.get(k, 0) for k in keys) for keys in (ARITHMETIC, FACTORISATIONS)
    )
    with FlopCounterMode(display=False) as counter:
        run()
    flops = counter.get_total_flops()
    square = torch.randn(4 * bond, 4 * bond, dtype=torch.float64, device=device)
    plain, _ = timed(lambda: [(square @ square)[0, 0] for _ in range(100)])
    print(
        f"bond {bond}: products {products / seconds:.0%} and factorisations "
        f"{factors / seconds:.0%} of {seconds:.1f} s; "
        f"products at {flops / products / 1e9:.0f} GFLOP/s "
        f"({flops / seconds / 1e9:.0f} over the whole run), "
        f"a plain matmul at {200 * len(square) ** 3 / plain / 1e9:.0f}"
    )


def main(device):
    z(device, 0.7, 20, 8)  # so that no figure holds torch's first calls
    for part in (gradient, batch, growth, efficiency):
        part(device)
