"""Fermions, electrons, bosons and Rydberg atoms on a chain."""

from typing import Any

from torch_transverse.models.couplings import Coupling
from torch_transverse.models.hamiltonian import Hamiltonian
from torch_transverse.models.model import Model
from torch_transverse.models.sites import Boson, Electron, Fermion, Rydberg


class _Named(Hamiltonian):
    """A Hamiltonian that is stored and shown by the names of its couplings."""

    def settings(self) -> dict[str, Any]:
        return Model.settings(self)


class Fermions(_Named):
    """H = Σ -t (c†c + h.c.) + V n n - mu n, on sites `tt.sites.Fermion()`.

    Args:
        t: The hopping, of c†(x) c(x + 1); it may be complex.
        V: The repulsion of neighbours.
        mu: The chemical potential.

    Raises:
        TypeError: If a coupling does not hold numbers.
        ValueError: If one is not finite, `V` or `mu` is not real, or batches differ in size.

    Examples:
        >>> result = tt.TEBD(tt.Quench(tt.Fermions(t=1), ["1", "0"], dt=0.01), 50, "N").run()
        >>> round(result.values["N"][-1].real.item(), 3)  # (1 + J₀(4t)) / 2
        0.612
    """

    def __init__(self, t: Any, V: Any = 0, mu: Any = 0) -> None:
        minus = {name: -matrix for name, matrix in Fermion().operators.items()}
        hopping = Coupling(t, "t", check=None), [minus["Cdag"], "C"], "+hc"
        others = (Coupling(V, "V"), "NN"), (Coupling(mu, "mu"), minus["N"])
        super().__init__([hopping, *others], Fermion())


class FermiHubbard(_Named):
    """H = Σ -t (c†c + h.c.) + U n↑ n↓ - mu n, on sites `tt.sites.Electron()`.

    Args:
        t: The hopping, of c†(x) c(x + 1) for both spins; it may be complex.
        U: The repulsion on a site.
        mu: The chemical potential.

    Raises:
        TypeError: If a coupling does not hold numbers.
        ValueError: If one is not finite, `U` or `mu` is not real, or batches differ in size.

    Examples:
        >>> result = tt.TEBD(tt.Quench(tt.FermiHubbard(t=1, U=0), "neel", 0.05), 4, "Sz").run()
        >>> round(result.values["Sz"][-1].real.item(), 3)  # J₀(4t) / 2
        0.423
    """

    def __init__(self, t: Any, U: Any, mu: Any = 0) -> None:
        minus = {name: -matrix for name, matrix in Electron().operators.items()}
        hopping = Coupling(t, "t", check=None)
        terms = [(hopping, [minus[f"Cdag{s}"], f"C{s}"], "+hc") for s in ("up", "down")]
        others = (Coupling(U, "U"), "NupNdown"), (Coupling(mu, "mu"), minus["N"])
        super().__init__([*terms, *others], Electron())


class BoseHubbard(_Named):
    """H = Σ -t (b†b + h.c.) + U n(n - 1)/2 - mu n, on sites `tt.sites.Boson(max_occupation)`.

    Args:
        t: The hopping, of b†(x) b(x + 1); it may be complex.
        U: The repulsion on a site.
        mu: The chemical potential.
        max_occupation: The highest number on a site. A run warns when it fills that.

    Raises:
        TypeError: If a coupling does not hold numbers.
        ValueError: If one is not finite, `U` or `mu` is not real, batches differ in size, or
            `max_occupation` is not a whole number from 1 on.

    Examples:
        >>> result = tt.TEBD(tt.Quench(tt.BoseHubbard(t=1, U=5), "2", dt=0.01), 0, "energy").run()
        >>> round(result.values["energy"][0].real.item(), 6)  # U for each pair
        5.0
    """

    def __init__(self, t: Any, U: Any, mu: Any = 0, max_occupation: int = 3) -> None:
        n, raising = ((site := Boson(max_occupation)).operators[name] for name in ("N", "Bdag"))
        hopping = Coupling(t, "t", check=None), [-raising, "B"], "+hc"
        others = (Coupling(U, "U"), (n @ n - n) / 2), (Coupling(mu, "mu"), -n)
        super().__init__([hopping, *others], site)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), **self.site.settings()}


class PXP(_Named):
    """H = Σ omega P X P - delta n, with n = |up⟩⟨up| and P = 1 - n, on sites `tt.sites.Rydberg()`.

    A step never puts two excited atoms side by side. The two end sites of a finite chain do not
    flip; hold them "down" for an open chain of the sites between them. A thermal or a ground state
    is not held to the blockade; for that, add a large "NN" to the terms of a `Hamiltonian`.

    Args:
        omega: Half the Rabi frequency.
        delta: The detuning.

    Raises:
        TypeError: If a coupling does not hold numbers.
        ValueError: If one is not real and finite, or batches differ in size.

    Examples:
        >>> result = tt.TEBD(tt.Quench(tt.PXP(omega=1), "neel", dt=0.1), 47, ["N", "NN"]).run()
        >>> [round(abs(result.values[name][-1].item()), 1) for name in ("N", "NN")]  # a revival
        [0.9, 0.0]
    """

    def __init__(self, omega: Any, delta: Any = 0) -> None:
        detuning = Coupling(delta, "delta"), -Rydberg().operators["N"]
        super().__init__([(Coupling(omega, "omega"), "PXP"), detuning], Rydberg())
