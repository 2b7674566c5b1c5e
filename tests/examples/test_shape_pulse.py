"""The shaped pulse beats every constant field, in dense evolution too."""

import pytest

from examples import shape_pulse
from tests.oracles import dense


def test_pulse_builds_order(device):
    reached, rival, fields = shape_pulse.main(["--quick", "--device", str(device)])
    state, dt = dense.product_state([[1, 0]], 12), shape_pulse.DURATION / len(fields)
    for g in fields:
        state = dense.apply_gates(dense.ising_gates(1, g, 0, dt, 12, ring=True), state)
    assert reached == pytest.approx(dense.expectation(state, "XX").real, abs=1e-5)
    assert reached > rival + 0.05
