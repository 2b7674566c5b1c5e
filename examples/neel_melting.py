"""The melting of a Néel state in an open XXZ chain, on every site at every time.

At delta = 0 the spins are free fermions, and the middle of the chain follows the infinite chain's
J₀(2Jt)/2 until the edges are felt. Random fields slow the melting down.
"""

import argparse

import numpy as np

import torch_transverse as tt

DT = 0.2


def free_fermions(fields, times):
    """⟨Sz⟩ [time, site] at delta = 0, without Trotter error."""
    hopping = np.eye(len(fields), k=1) / 2
    energies, modes = np.linalg.eigh(-hopping - hopping.T - np.diag(fields))
    propagators = np.einsum("xk,tk,yk->txy", modes, np.exp(-1j * np.outer(times, energies)), modes)
    return abs(propagators) ** 2 @ staggered(len(fields)) / 2


def staggered(sites):
    return (-1.0) ** np.arange(sites)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take a shorter chain and time")
    parser.add_argument("--device")
    parser.add_argument("--plot", metavar="FILE", help="save a picture")
    options = parser.parse_args(argv)
    sites, steps, bond = (6, 8, 12) if options.quick else (16, 20, 32)

    random = np.random.default_rng(0).uniform(-3, 3, sites)
    cases = {"XX": (0, np.zeros(sites)), "XX, disorder": (0, random), "XXZ, disorder": (1, random)}
    times, profiles, exact = DT * np.arange(steps + 1), {}, {}
    for name, (delta, fields) in cases.items():
        model = tt.XXZ(J=1, delta=delta, h=tt.PerSite(fields))
        quench = tt.Quench(model, "neel", DT, options.device, sites=sites)
        result = tt.FiniteChain(quench, steps, "Sz", tt.Truncation(max_bond=bond)).run()
        profiles[name] = result.values["Sz"].real.cpu().numpy()
        if delta == 0:
            exact[name] = free_fermions(fields, times)

    columns = {}
    for name, profile in profiles.items():
        columns[name] = profile @ staggered(sites) / sites
        if name in exact:
            columns[f"{name}, exact"] = exact[name] @ staggered(sites) / sites
    print(f"The staggered magnetisation of {sites} sites")
    print(f"{'t':>4}" + "".join(f"{name:>21}" for name in columns))
    for n in range(0, steps + 1, 2):
        print(f"{times[n]:4.1f}" + "".join(f"{column[n]:21.5f}" for column in columns.values()))
    for name, profile in exact.items():
        error = abs(profiles[name] - profile).max()
        print(f"{name}: the largest error on any site, with that of dt = {DT}, is {error:.1e}")
    if options.plot:
        draw(times, profiles, options.plot)
    return profiles, exact


def draw(times, profiles, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    panels = figure.subplots(1, len(profiles), sharey=True)
    for ax, (name, profile) in zip(panels, profiles.items()):
        sites = np.arange(profile.shape[1])
        mesh = ax.pcolormesh(sites, times, profile, cmap="RdBu_r", vmin=-0.5, vmax=0.5)
        ax.set(title=name, xlabel="site")
    panels[0].set(ylabel="time")
    figure.colorbar(mesh, label="⟨Sz⟩")
    figure.savefig(path, dpi=150)


if __name__ == "__main__":
    main()
