"""The return rate of the Ising chain against the field and time, from one batch.

The rate has cusps in time, the dynamical phase transitions, only where the quench from "up" crosses
the critical point to g < 1. The same script shares the batch among several processes or GPUs:

    torchrun --nproc-per-node 2 examples/phase_diagram.py
"""

import argparse
import os

import torch

import torch_transverse as tt

DT = 0.1


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take fewer fields and shorter times")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="save a picture")
    options = parser.parse_args(argv)
    count, steps = (3, 12) if options.quick else (17, 30)

    def echo(g):
        quench = tt.Quench(tt.Ising(J=1, g=g), state="up", dt=DT, device=g.device)
        return tt.LoschmidtEcho(quench, steps, truncation=tt.Truncation(max_bond=16)).run()

    fields = torch.linspace(0.2, 1.8, count, dtype=torch.float64, device="cpu")
    result = tt.distribute(echo, fields, device=options.device)

    if os.environ.get("RANK", "0") == "0":  # every rank has the result; one reports it
        rates, times = result.rates.cpu(), result.times.cpu()
        print(f"{'g':>5} {'largest rate':>13} {'at t':>5} {'converged':>10}")
        for g, rate, converged in zip(fields, rates, result.converged.all(1).tolist()):
            print(f"{g:5.2f} {rate.max():13.8f} {times[rate.argmax()]:5.1f} {converged!s:>10}")
        if options.plot:
            draw(result, fields, options.plot)
    return fields, result


def draw(result, fields, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    diagram, curves = figure.subplots(1, 2)
    arrays = result.to_numpy()
    mesh = diagram.pcolormesh(arrays["times"], fields.numpy(), arrays["rates"], cmap="magma")
    diagram.axhline(1, color="white", linestyle=":")
    diagram.set(xlabel="time", ylabel="g")
    figure.colorbar(mesh, label="return rate")
    tt.plots.return_rate(result, curves, labels=[f"g = {g:.1f}" for g in fields])
    figure.savefig(path, dpi=150)


if __name__ == "__main__":
    main()
