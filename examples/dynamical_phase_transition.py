"""The return rate of the Ising chain after a quench across its critical point.

The rate has a cusp wherever two eigenvalues of the transfer matrix cross in modulus.
"""

import argparse

import numpy as np

import torch_transverse as tt

G, DT = 0.5, 0.1


def exact_rates(steps, modes=20000):
    """Free fermions: the amplitude is a product over the pairs of momenta ±k."""
    k = (np.arange(modes) + 0.5) * np.pi / modes
    # The first entry of one step of a pair. The step is in SU(2), so its powers are Chebyshev's.
    entry = np.exp(2j * G * DT) * (np.cos(2 * DT) - 1j * np.sin(2 * DT) * np.cos(k))
    angle, n = np.arccos(entry.real), np.arange(steps + 1)[:, None]
    amplitudes = np.cos(n * angle) + 1j * entry.imag * np.sin(n * angle) / np.sin(angle)
    return 0 - np.log(abs(amplitudes)).mean(1)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="stop after the first cusp")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="save a picture")
    options = parser.parse_args(argv)

    steps = 15 if options.quick else 60
    quench = tt.Quench(tt.Ising(J=1, g=G), state="up", dt=DT, device=options.device)
    echo = tt.LoschmidtEcho(quench, steps).run().to("cpu")
    times, rates, exact = echo.times.numpy(), echo.rates.numpy(), exact_rates(steps)

    print(f"{'t':>4} {'rate':>11} {'exact':>11}")
    for time, rate, truth in list(zip(times, rates, exact))[::3]:
        print(f"{time:4.1f} {rate:11.8f} {truth:11.8f}")
    error = abs(rates - exact).max()
    print(f"largest error {error:.1e}")

    if options.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 3.5), layout="constrained")
        ax = figure.subplots()
        ax.plot(times, exact, color="0.6", label="free fermions")
        ax.plot(times, rates, ".", label="LoschmidtEcho")
        ax.set(xlabel="t", ylabel="return rate per site", title=f"Ising, g = {G}, from up")
        ax.legend()
        figure.savefig(options.plot, dpi=150)
    return error


if __name__ == "__main__":
    main()
