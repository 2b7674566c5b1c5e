import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_transverse as tt

figure = pytest.importorskip("matplotlib.figure")
pytestmark = pytest.mark.filterwarnings("error")
TIMES = np.arange(5) / 4


@pytest.fixture
def ax():
    return figure.Figure().subplots()


def result_of(device, batch=(), **values):
    def placed(array):
        return torch.tensor(array, device=device)

    values = {name: placed(array + 0j) for name, array in values.items()}
    weights = placed(np.zeros((*batch, 5)))
    return tt.Result(placed(TIMES), values, placed([1, 2, 4, 8, 8]), weights, trusted_until=1)


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()] if ax.get_legend() else []


def test_values_with_an_error_band_and_untrusted_times(device, ax):
    result = result_of(device, Z=TIMES**2, P=TIMES * (1 + 2j))
    result = replace(result, errors={"Z": result.times / 10}, trusted_until=0.5)
    assert result.plot(ax=ax) is ax
    np.testing.assert_equal([line.get_ydata() for line in ax.lines], [TIMES**2, TIMES, 2 * TIMES])
    assert legend(ax) == ["⟨Z⟩", "Re ⟨P⟩", "Im ⟨P⟩", "not trusted"]
    (band,), (span,) = ax.collections, ax.patches
    at_end = {y for x, y in band.get_paths()[0].vertices if x == 1}
    assert at_end == {0.9, 1.1} and span.get_hatch()
    assert span.get_patch_transform().transform(span.get_path().vertices)[:, 0].min() == 0.5


def test_a_batch_has_a_curve_for_each_member(device, ax):
    curves = np.arange(12)[:, None] * TIMES
    tt.plots.values(result_of(device, [12], Z=curves), ax=ax, labels=torch.arange(12) / 2)
    np.testing.assert_equal([line.get_ydata() for line in ax.lines], curves)
    assert legend(ax) == ["0", "3", "5.5"] and ax.get_ylabel() == "⟨Z⟩" and not ax.patches
    assert len({tuple(line.get_color()) for line in ax.lines}) == 12


def test_a_finite_chain_is_a_map(device, ax):
    maps = np.arange(30).reshape(2, 5, 3) - 20.0
    result = result_of(device, [2], Z=maps, energy=maps[..., 0])
    (mesh,) = tt.plots.space_time(result, ax=ax, member=1).collections
    assert (mesh.get_array() == maps[1]).all() and mesh.get_clim() == (-9, 9)
    assert (result.plot(ax=figure.Figure().subplots()).collections[0].get_array() == maps[0]).all()
    assert len(result.plot("energy", figure.Figure().subplots()).lines) == 2
    for call, text in [
        (lambda: tt.plots.values(result, "Z"), "space_time draws the others"),
        (lambda: result.plot("Y"), r"here are \['energy'\]"),
        (lambda: tt.plots.space_time(result, member=2), "member must be below 2"),
        (lambda: tt.plots.values(result, labels=["a"]), "each of 2 members"),
    ]:
        with pytest.raises(ValueError, match=text):
            call()


def test_a_correlator_is_a_map_of_its_modulus(device, ax):
    quench = tt.Quench(tt.Ising(1, 0.7), "up", 0.2, device=device)
    result = tt.correlator(quench, "X", "X", 2, distances=[1, -1, 0])
    (mesh,) = result.plot(ax=ax).collections
    assert np.allclose(mesh.get_array(), abs(result.to_numpy()["values"])[:, [1, 2, 0]])
    assert ax.get_xlabel() == "distance" and ax.get_xlim() == (-1.5, 1.5)


def test_bond_growth_and_entropy_profiles(device, ax):
    (line,) = tt.plots.bond_growth(result_of(device, Z=TIMES), ax, "cone").lines
    assert line.get_ydata().tolist() == [1, 2, 4, 8, 8] and legend(ax) == ["cone"]
    ax.clear()
    profile = torch.tensor([1, 2, 3], device=device) * (1 + 2j)
    real, imaginary, other = tt.plots.entropy_profile({"a": profile, "b": profile.real}, ax).lines
    assert real.get_xdata().tolist() == [0.25, 0.5, 0.75]
    assert imaginary.get_ydata().tolist() == [2, 4, 6] and legend(ax) == ["Re S, a", "Im S, a", "b"]
    assert real.get_color() == imaginary.get_color() != other.get_color()
    for function in (tt.plots.bond_growth, tt.plots.entropy_profile, tt.plots.return_rate):
        with pytest.raises(TypeError, match="must be"):
            function([profile])


def test_return_rates_mark_what_has_not_converged(device, ax):
    result = tt.LoschmidtEcho(tt.Quench(tt.Ising(1, [0.5, 2]), "up", 0.5, device=device), 2).run()
    result.converged[1, 2] = False
    *curves, crosses = replace(result, errors=result.rates).plot(ax=ax).lines
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == 2 * result.rates[1].max()
    assert [curve.get_ydata().tolist() for curve in curves] == result.rates.tolist()
    assert crosses.get_xydata().tolist() == [[1, result.rates[1, 2].item()]]
    with pytest.raises(ValueError, match="ax="):
        result.plot(ax)


def test_a_new_figure_is_made_if_there_is_matplotlib(device, monkeypatch):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    ax = result_of(device, Z=TIMES).plot()
    assert len(ax.lines) == 1 and not legend(ax)
    plt.close(ax.figure)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        result_of(device, Z=TIMES).plot()
