"""Learn the couplings (J, g, h) of an Ising chain from one measured curve ⟨Z(t)⟩.

TEBD stands in for the experiment. The curve from "up" does not tell the signs of the couplings, so
the fit keeps those of its first guess.
"""

import argparse

import torch

import torch_transverse as tt

TRUE, GUESS, DURATION = (0.9, 0.6, 0.4), (0.7, 0.8, 0.6), 1.6


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take fewer, longer steps")
    parser.add_argument("--device")
    options = parser.parse_args(argv)
    steps = 5 if options.quick else 16
    dt = DURATION / steps

    experiment = tt.Quench(tt.Ising(*TRUE), "up", dt, options.device)
    measured = tt.TEBD(experiment, steps, "Z").run().values["Z"].real

    couplings = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in GUESS]
    quench = tt.Quench(tt.Ising(*couplings), "up", dt, options.device)  # it follows the updates
    optimizer = torch.optim.LBFGS(
        couplings, max_iter=4, tolerance_change=0, line_search_fn="strong_wolfe", max_eval=12
    )

    def closure():
        optimizer.zero_grad()
        result = tt.LightCone(quench, steps, "Z", tt.Truncation(24), progress=False).run()
        loss = (result.values["Z"].real - measured).square().sum()
        loss.backward()
        return loss

    print(f"{'epoch':>5} {'loss':>9} {'J':>9} {'g':>9} {'h':>9}")
    for epoch in range(1, 21):
        loss = optimizer.step(closure).item()
        print(f"{epoch:5} {loss:9.1e}", *(f"{x.item():9.6f}" for x in couplings))
        if loss < 1e-9:
            break
    print(f"{'true':>15}", *(f"{x:9.6f}" for x in TRUE))
    return [x.item() for x in couplings]


if __name__ == "__main__":
    main()
