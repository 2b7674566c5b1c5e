"""A program written against any release keeps working."""

import json

import pytest

import torch_transverse as tt
from tests.compatibility import samples
from tests.compatibility.interface import RELEASED, find, parameters

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

FREE_DEFAULTS = {"version"}  # that of the library
MADE_INSIDE = {":Network"}  # by the methods of Quench


def breaks(old, new):
    """The ways in which a call that suited the parameters `old` can fail or differ under `new`."""
    named = {name: rest for name, *rest in new}
    order = [[name for name, kind, *_ in side if kind in POSITIONAL] for side in (old, new)]
    found = ["the order"] * (order[1][: len(order[0])] != order[0])
    for name, kind, *default in old:
        if kind.startswith("VAR"):
            found += [name] * (kind not in (kind for _, kind, *_ in new))
        elif name not in named or named[name][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
            found.append(name)
        elif default and named[name][1:] != default and name not in FREE_DEFAULTS:
            found.append(f"the default of {name}")
    required = [name for name, kind, *default in new if not default and not kind.startswith("VAR")]
    return found + [name for name in required if name not in (name for name, *_ in old)]


def test_every_released_name_takes_its_released_arguments():
    broken = {}
    for path, old in json.loads(RELEASED.read_text()).items():
        new = parameters(find(path))
        if old is not None and path not in MADE_INSIDE:
            broken[path] = ["the call"] if new is None else breaks(old, new)
    assert len(broken) > 200
    assert {path: faults for path, faults in broken.items() if faults} == {}


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda b, a=1, *, c=2: None, "the order"),
        (lambda a, b=1: None, "c"),
        (lambda a, b=3, *, c=2: None, "the default of b"),
        (lambda a, b=1, *, c=2, d: None, "d"),
        (lambda a, *, b=1, c=2: None, "b"),
    ],
)
def test_a_break_is_noticed(changed, fault):
    old = parameters(lambda a, b=1, *, c=2: None)
    assert fault in breaks(old, parameters(changed))
    assert breaks(old, parameters(lambda a, b=1, c=2, d=3: None)) == []


def test_objects_keep_their_released_attributes():
    quench, finite = samples.ising(), samples.ising(sites=3)
    network, mps = quench.amplitude(2), tt.MPS.random([2, 2], 2)
    for holder, names in [
        (quench, "model state dt device dtype order jumps sites batch"),
        (quench.model, "dim driven batch cell is_circuit orders"),
        (network, "quench steps cooling"),
        (tt.LightCone(quench, 2), "quench steps truncation"),
        (tt.TEBD(quench, 2), "quench steps truncation"),
        (tt.FiniteChain(finite, 2), "quench steps truncation"),
        (tt.LoschmidtEcho(quench, 2), "quench steps"),
        (tt.PowerMethod(network), "network"),
        (mps, "arrays log_scale"),
    ]:
        assert [name for name in names.split() if not hasattr(holder, name)] == []
