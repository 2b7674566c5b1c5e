"""A pulse that flips a qubit although a many-body bath pulls at it.

The bath is half an Ising chain. Its influence is computed once; each epoch then evolves only the
qubit, and its gradient is exact. The plain π pulse that it starts from does poorly.
"""

import argparse

import torch

import torch_transverse as tt

DT = 0.1


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take a short pulse and few epochs")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="save a picture")
    options = parser.parse_args(argv)
    steps, epochs = (15, 15) if options.quick else (50, 100)

    chain = tt.Quench(tt.Ising(J=0.6, g=1), "infinite_temperature", DT, options.device)
    bath = tt.influence(chain, steps, tt.Truncation(32))
    print(f"The bath has the bond {bath.bond_dim} and an accuracy of {bath.accuracy:.0e}.")

    # H = -g(t) Z on the qubit turns "+y" towards "-y", and the bath couples to its X.
    pulse = torch.full(
        (steps,), torch.pi / (2 * steps * DT), dtype=torch.float64, requires_grad=True
    )
    model = tt.Ising(J=0, g=lambda t: pulse[int(t / DT)])
    qubit = tt.Quench(model, "+y", DT, options.device, sites=1)
    optimizer, curves = torch.optim.Adam([pulse], lr=0.2), {}
    for epoch in range(epochs + 1):
        y = (
            tt.FiniteChain(qubit, steps, "Y", leads=(None, bath), progress=False)
            .run()
            .values["Y"]
            .real[:, 0]
        )
        if epoch in (0, epochs):
            curves["shaped" if epoch else "π pulse"] = pulse.detach().clone(), y.detach().cpu()
        if epoch % 5 == 0:
            print(f"epoch {epoch:3}: the flip has the probability {(1 - y[-1].item()) / 2:.4f}")
        optimizer.zero_grad()
        (y[-1] + 2e-3 * pulse.square().mean() + 0.05 * pulse.diff().square().mean()).backward()
        optimizer.step()
    if options.plot:
        draw(curves, options.plot)
    return curves


def draw(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, (pulse, y) in curves.items():
        times = DT * torch.arange(len(y))
        left.stairs(pulse, times, baseline=None, label=name)
        right.plot(times, y, label=name)
    left.set(xlabel="time", ylabel="field g on the qubit")
    right.set(xlabel="time", ylabel="⟨Y⟩ of the qubit")
    left.legend()
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    main()
