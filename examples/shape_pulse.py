"""Shape the field g(t) that builds the most order ⟨XX⟩ in an Ising chain, from all spins up.

The pulse is a small neural network of time. The best constant field, from one batch, is its rival.
"""

import argparse

import torch

import torch_transverse as tt

DURATION, LARGEST_FIELD = 1.5, 3.0


class Pulse(torch.nn.Module):
    """g(t), bounded by `LARGEST_FIELD`."""

    def __init__(self):
        super().__init__()
        self.network = torch.nn.Sequential(
            torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1), torch.nn.Tanh()
        )

    def forward(self, time):
        return LARGEST_FIELD * self.network(4 * time.reshape(1) / DURATION - 2)[0]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take fewer steps and epochs")
    parser.add_argument("--device")
    options = parser.parse_args(argv)
    steps, epochs = (6, 16) if options.quick else (12, 80)

    torch.manual_seed(0)
    pulse = Pulse()
    quench = tt.Quench(tt.Ising(J=1, g=pulse), "up", DURATION / steps, options.device)
    optimizer = torch.optim.Adam(pulse.parameters(), lr=0.02)

    def order(quench):
        cone = tt.LightCone(quench, steps, "XX", tt.Truncation(24), progress=False)
        return cone.run().values["XX"][..., -1].real

    constants = tt.Ising(J=1, g=torch.linspace(0, LARGEST_FIELD, 31))
    rival = order(tt.Quench(constants, "up", quench.dt, options.device)).max().item()
    print(f"best constant field: ⟨XX⟩ = {rival:.4f}")

    for epoch in range(epochs):
        optimizer.zero_grad()
        loss = -order(quench)
        loss.backward()
        optimizer.step()
        if epoch % 5 == 0:
            print(f"epoch {epoch:3}: ⟨XX⟩ = {-loss.item():.4f}")

    with torch.no_grad():
        reached, times = order(quench).item(), (torch.arange(steps) + 0.5) * quench.dt
        fields = [pulse(time).item() for time in times]
    print(f"final ⟨XX⟩ = {reached:.4f}, with the pulse\n{'t':>6} {'g(t)':>7}")
    for time, field in zip(times, fields):
        print(f"{time:6.3f} {field:7.3f}")
    return reached, rival, fields


if __name__ == "__main__":
    main()
