"""Every rank here is a process that the test starts, on loopback or with a file store."""

import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torch_transverse as tt
from tests.oracles.free_fermions import exact_rate, exact_z
from tests.runtime.processes import exit_code, needs_fork, started

EXAMPLE = Path(__file__).parents[2] / "examples" / "phase_diagram.py"
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
G = torch.tensor([0.3, 0.6, 0.9, 1.2, 1.5], dtype=torch.float64)
EXACT = np.array([[1, *exact_z(1, g, 0.1, 6)] for g in G.tolist()])


def quench(g):
    return tt.Quench(tt.Ising(1, g), "up", 0.1, device=getattr(g, "device", "cpu"))


def evolved(g):
    return tt.TEBD(quench(g), 6).run()


def z(result):
    return result.to_numpy()["values"]["Z"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def on_ranks(ranks, job, store=None):
    """Run job(rank) in processes set up as by torchrun, or by a script with a file store."""
    port = free_port()

    def process(rank):
        os.environ.update(LOOPBACK)
        if store is None:
            os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), RANK=str(rank))
            os.environ.update(WORLD_SIZE=str(ranks), LOCAL_RANK=str(rank))
        else:
            dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=ranks)
        job(rank)
        dist.barrier()  # the group still serves the script

    children = [started(process, rank) for rank in range(ranks)]
    assert [exit_code(child) for child in children] == [0] * ranks


def test_one_process_runs_the_batch_in_one_call(device):
    calls = []
    result = tt.distribute(lambda g: calls.append(len(g)) or evolved(g), G.numpy(), device)
    assert calls == [5] and result.times.device == device and abs(z(result) - EXACT).max() < 5e-13
    assert result.settings == evolved(G).settings and not dist.is_initialized()
    assert tt.distribute(lambda n: {"n": n}, range(2)) == [{"n": 0}, {"n": 1}]
    assert tt.distribute(evolved, []) == []


@needs_fork
def test_two_ranks_give_the_result_of_one_process_for_an_uneven_batch():
    alone = tt.distribute(evolved, G, "cpu")

    def job(rank):
        slices = []
        result = tt.distribute(lambda g: slices.append(g.tolist()) or evolved(g), G, "cpu")
        assert slices == [[[0.3, 0.6, 0.9], [1.2, 1.5]][rank]]
        assert abs(z(result) - z(alone)).max() < 1e-13 and abs(z(result) - EXACT).max() < 5e-13
        assert result.bond_dims.equal(alone.bond_dims) and result.times.equal(alone.times)
        own = result.settings["slices"][1]
        assert own["members"] == [3, 4] and own["quench"]["model"]["g"] == [1.2, 1.5]
        results = tt.distribute(evolved, G.tolist(), "cpu")
        assert abs(np.array([z(result) for result in results]) - EXACT).max() < 5e-13

        def power(g):  # the bonds of the two slices differ
            return tt.PowerMethod(quench(g).amplitude(8), tt.Truncation(8 + 4 * rank)).run()

        echo = tt.distribute(power, G, "cpu")
        assert abs(echo.rate.numpy() - [exact_rate(1, g, 0.1, 8) for g in G.tolist()]).max() < 1e-6
        assert (tt.overlap(echo.left, echo.right) - 1).abs().max() < 1e-10 and echo.converged.all()

    on_ranks(2, job)


@needs_fork
def test_more_ranks_than_members_in_the_scripts_own_group(tmp_path):
    def job(rank):
        assert abs(z(tt.distribute(evolved, G[:2], "cpu")) - EXACT[:2]).max() < 5e-13
        assert tt.distribute(lambda _: rank, ["a"], "cpu") == [0]
        with pytest.raises(ValueError, match="the same on every rank"):
            tt.distribute(evolved, G[: rank + 1], "cpu")
        g = G[:1].clone().requires_grad_()
        with pytest.raises(NotImplementedError, match="distribute"):
            torch.autograd.grad(tt.distribute(torch.sin, g, "cpu").sum() + g.sum(), g)

    on_ranks(3, job, tmp_path / "store")


def failing_members(rank=0):
    g = G.clone()
    g[3] = torch.nan
    text = f"member 3 failed on rank {rank}: ValueError: g must be finite"
    with pytest.warns(RuntimeWarning, match=text):
        result = tt.distribute(evolved, g, "cpu")
    assert np.isnan(z(result)[3]).all() and np.nanmax(abs(z(result) - EXACT)) < 5e-13
    assert np.isfinite(z(result)[[0, 1, 2, 4]]).all()
    with pytest.warns(RuntimeWarning, match=text):
        results = tt.distribute(evolved, g.tolist(), "cpu")
    assert isinstance(results[3], RuntimeError) and text in str(results[3])
    assert abs(z(results[4]) - EXACT[4]).max() < 5e-13


def test_a_failed_member_is_named_and_the_others_are_kept():
    failing_members()
    with pytest.raises(RuntimeError, match="every member failed.*ZeroDivision") as caught:
        tt.distribute(lambda g: 1 / 0, G)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@needs_fork
def test_every_rank_hears_of_a_failure_on_another():
    on_ranks(2, lambda rank: failing_members(1))


def test_a_gathered_result_refuses_a_gradient(device):
    weight = torch.tensor(2.0, device=device, requires_grad=True)
    result = tt.distribute(lambda g: {"live": g * weight, "fixed": [g]}, G, device)
    assert not result["fixed"][0].requires_grad
    with pytest.raises(NotImplementedError, match="distribute"):
        torch.autograd.grad(result["live"].sum() + weight, weight)


def test_slices_that_do_not_fit_together_are_refused():
    def apart(function):
        return lambda g: function(g) if len(g) == 1 else 1 / 0

    for function, text in [
        (lambda g: g.new_zeros(1, int(10 * g)), "one shape"),
        (lambda g: tt.TEBD(quench(g), int(g > 1)).run(), "the same times"),
    ]:
        with pytest.raises(ValueError, match=text):
            tt.distribute(apart(function), G, "cpu")


def test_bad_input():
    for run, members, kind, text in [
        (None, G, TypeError, "run must be a function"),
        (evolved, G[0], TypeError, "members must be"),
        (evolved, "ab", TypeError, "members must be"),
        (evolved, G[:0], ValueError, "no members"),
        (lambda g: evolved(0.5), G, RuntimeError, "a Result with no members"),
        (lambda g: tt.TEBD(quench(g), 1), [0.5], RuntimeError, "not made of numbers"),
    ]:
        with pytest.raises(kind, match=text):
            tt.distribute(run, members)


def test_the_phase_diagram(device, tmp_path, capsys):
    main = runpy.run_path(str(EXAMPLE))["main"]
    fields, result = main(["--quick", "--device", str(device), "--plot", str(tmp_path / "a.png")])
    exact = [[exact_rate(1, g, 0.1, n, 0, 8000) for n in range(13)] for g in fields.tolist()]
    assert abs(result.to_numpy()["rates"] - exact).max() < 1e-12
    assert (tmp_path / "a.png").stat().st_size and capsys.readouterr().out.count("True") == 3


@pytest.mark.slow
def test_the_phase_diagram_under_torchrun(capsys):
    runpy.run_path(str(EXAMPLE))["main"](["--quick", "--device", "cpu"])
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    command = [*launch, str(EXAMPLE), "--quick", "--device", "cpu"]
    ran = subprocess.run(command, env=os.environ | LOOPBACK, capture_output=True, text=True)
    assert ran.returncode == 0 and ran.stdout == capsys.readouterr().out, ran.stderr
