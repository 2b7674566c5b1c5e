"""The learning example finds its couplings."""

import pytest

from examples import learn_hamiltonian


@pytest.mark.parametrize("flags", [["--quick"], pytest.param([], marks=pytest.mark.slow)], ids=str)
def test_couplings_are_recovered(device, flags):
    assert pytest.approx(learn_hamiltonian.TRUE, abs=0.1) != learn_hamiltonian.GUESS
    found = learn_hamiltonian.main([*flags, "--device", str(device)])
    assert found == pytest.approx(learn_hamiltonian.TRUE, abs=5e-7 if flags else 1e-3)
