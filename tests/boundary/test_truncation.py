import dataclasses

import numpy as np
import pytest
import torch

from torch_transverse import Truncation
from torch_transverse.boundary.truncation import truncation_or_default, uses_subspace


def test_what_users_type_is_cleaned():
    clean = Truncation(8, 0.25, "rtm_sym", "from_final", "qr")
    for bond in (8.0, np.int64(8), torch.tensor(8)):
        typed = Truncation(bond, np.float32(0.25), "RTM_sym", " From_Final", "QR")
        assert typed == clean and hash(typed) == hash(clean) and type(typed.max_bond) is int
    with pytest.raises(dataclasses.FrozenInstanceError):
        clean.max_bond = 4


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"max_bond": 0}, ValueError, "max_bond"),
        ({"max_bond": 2.5}, ValueError, "max_bond"),
        ({"max_bond": np.inf}, ValueError, "max_bond"),
        ({"max_bond": "8"}, TypeError, "max_bond"),
        ({"max_bond": True}, TypeError, "max_bond"),
        ({"cutoff": -1e-8}, ValueError, "cutoff"),
        ({"cutoff": 1}, ValueError, "cutoff"),
        ({"cutoff": np.nan}, ValueError, "cutoff"),
        ({"method": "svd"}, ValueError, "method 'svd'.*'rtm_eig'"),
        ({"direction": "left"}, ValueError, "direction 'left'.*'from_initial'"),
        ({"solver": "fast"}, ValueError, "solver 'fast'.*'qr'"),
        ({"method": "rtm_eig", "solver": "qr"}, ValueError, "cannot serve"),
    ],
)
def test_bad_settings(arguments, error, message):
    with pytest.raises(error, match=message):
        Truncation(**arguments)


def test_default():
    assert truncation_or_default(None) == Truncation()
    with pytest.raises(TypeError, match="truncation must be a Truncation"):
        truncation_or_default(32)


def test_named_methods_are_exact_unless_asked():
    assert uses_subspace(Truncation()) and uses_subspace(Truncation(method="rtm", solver="qr"))
    assert not uses_subspace(Truncation(method="rtm"))
    assert not uses_subspace(Truncation(solver="full"))
