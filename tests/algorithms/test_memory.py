"""The memory guard, with a made-up amount of free memory."""

import math
import os
from pathlib import Path

import pytest
import torch

import torch_transverse as tt
from tests.oracles.free_fermions import exact_z
from tests.oracles.random_arrays import close
from torch_transverse.algorithms import memory
from torch_transverse.truncation.sandwich import Sandwich


@pytest.fixture
def free(monkeypatch):
    """Call it with a number of bytes; even the small needs of a test are then held against it."""
    monkeypatch.setattr(memory, "_SMALL", 0)
    return lambda size: monkeypatch.setattr(memory, "available", lambda device: size)


def cone(device, observable="Z"):
    quench = tt.Quench(tt.Ising(1, 0.7), "up", 0.1, device)
    return tt.LightCone(quench, 24, observable, tt.Truncation(12))


def test_sparse_environments_give_the_same_numbers(device, free, monkeypatch):
    roomy, spacings, make = cone(device, ["Z", "XZX"]).run(), set(), Sandwich.__init__

    def spied(self, *arguments):
        make(self, *arguments)
        spacings.add(self.spacing)

    monkeypatch.setattr(Sandwich, "__init__", spied)
    free(2.5e6)
    tight = cone(device, ["Z", "XZX"]).run()
    assert max(spacings) > 1
    for name, values in roomy.values.items():
        close(tight.values[name], values, 1e-13)


def test_error_leaves_the_result_in_hand_and_the_run_can_go_on(device, free):
    run, exact = cone(device), exact_z(1, 0.7, 0.1, 24)
    seen = [next(run).index]
    free(1e4)
    with pytest.raises(MemoryError, match=r"needs .* GiB.*Lower max_bond.*`\.result`"):
        seen.extend(step.index for step in run)
    done = run.result.values["Z"][1:]
    assert len(seen) == len(done) < 24
    close(done, exact[: len(done)], 1e-4)
    free(math.inf)
    assert seen + [step.index for step in run] == list(range(1, 25))
    close(run.result.values["Z"], cone(device).run().values["Z"], 1e-13)


def test_a_huge_max_bond_costs_nothing_until_it_is_reached(device, free):
    free(1e6)
    quench = tt.Quench(tt.Ising(1, 0.7), "up", 0.1, device)
    result = tt.LightCone(quench, 4, "Z", tt.Truncation(10**9)).run()
    close(result.values["Z"][1:], exact_z(1, 0.7, 0.1, 4), 1e-9)


def test_too_wide_an_observable_is_refused_before_it_is_allocated(device):
    with pytest.raises(MemoryError, match="observables"):
        cone(device, "Z" * 20).run()


def test_free_memory_is_plausible(device):
    assert 2**20 < memory.available(device) < 2**50
    assert memory.available(torch.device("meta")) == math.inf


@pytest.mark.parametrize(("limit", "expected"), [("5000", 4000), ("max", 8192)])
def test_limit_of_a_container(monkeypatch, limit, expected):
    texts = {"meminfo": "MemAvailable: 8 kB", "memory.stat": "anon 1000", "memory.max": limit}
    monkeypatch.setattr(Path, "read_text", lambda path: texts[path.name])
    assert memory.available(torch.device("cpu")) == expected


def test_system_without_proc(monkeypatch):
    def missing(path):
        raise FileNotFoundError(path)

    monkeypatch.setattr(Path, "read_text", missing)
    assert memory.available(torch.device("cpu")) > 2**20
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert memory.available(torch.device("cpu")) == math.inf
