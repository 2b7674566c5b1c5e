"""The examples of finite chains and transport, in their quick modes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import jv

from examples import neel_melting, spin_transport

pytestmark = pytest.mark.filterwarnings("error::torch_transverse.AccuracyWarning")


def run(example, device, folder):
    path = folder / "picture.png"
    found = example.main(["--quick", "--device", str(device), "--plot", str(path)])
    assert path.stat().st_size > 0
    return found


def test_neel_melting(device, tmp_path):
    profiles, exact = run(neel_melting, device, tmp_path)
    assert_allclose(profiles["XX"], exact["XX"], atol=2e-3)
    assert_allclose(profiles["XX, disorder"], exact["XX, disorder"], atol=1e-2)
    assert_allclose(profiles["XXZ, disorder"].sum(1), 0, atol=1e-4)


def test_spin_transport(device, tmp_path):
    maps, exact = run(spin_transport, device, tmp_path)
    assert_allclose(
        exact, jv(np.arange(-4, 5), 0.25 * np.arange(7)[:, None]) ** 2 / 4, rtol=0, atol=1e-13
    )
    assert_allclose(maps[0], exact, atol=2e-3)
    assert_allclose(maps[1.5].sum(1), 0.25, atol=2e-5)
    assert maps[1.5][-1, 4] > maps[0][-1, 4]
