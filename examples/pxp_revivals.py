"""The revivals of the PXP chain: a Néel state of Rydberg atoms keeps coming back.

The empty chain has the same energy, and relaxes at once. Both run to continuous time with error
bars. The entanglement entropy shows why the first is so much cheaper.
"""

import argparse

import torch_transverse as tt

DT, STATES = 0.1, {"Néel": "neel", "empty": "down"}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="stop after the first revival")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="save a picture")
    options = parser.parse_args(argv)
    lengths = {"Néel": 50, "empty": 10} if options.quick else {"Néel": 150, "empty": 70}

    results, entropies = {}, {}
    for name, state in STATES.items():
        quench = tt.Quench(tt.PXP(omega=1), state, DT, options.device)
        results[name] = result = tt.converge(quench, lengths[name], "N", tol=5e-3, trotter=True)
        plain = tt.TEBD(quench, lengths[name], "N", tt.Truncation(48, cutoff=1e-9)).run()
        entropies[name] = plain.entropies["half_chain"].cpu()
        print(f"{name}: ⟨n⟩ on site 0, by {result.settings['chosen']}")
        for t, n, bar in list(zip(result.times, result.values["N"].real, result.errors["N"]))[::10]:
            print(f"{t:5.1f} {n:8.4f} ± {bar:.0e}")
    if options.plot:
        draw(results, entropies, options.plot)
    return results


def draw(results, entropies, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, result in results.items():
        left.plot(result.times.cpu(), result.values["N"].real.cpu(), label=name)
        right.plot(result.times.cpu(), entropies[name], label=name)
    left.set(xlabel="time", ylabel="⟨n⟩ on site 0")
    right.set(xlabel="time", ylabel="entanglement entropy of half the chain")
    right.legend(title="initial state")
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    main()
