import sys
from types import SimpleNamespace

import pytest

import torch_transverse as tt

pytestmark = pytest.mark.filterwarnings("error")


def shown(capsys, progress):
    tt.LightCone(tt.Quench(tt.Ising(1, 0.7), "up", 0.1), 3, progress=progress).run()
    return tuple(capsys.readouterr())


def test_a_log_stays_clean_unless_a_bar_is_asked_for(capsys):
    assert shown(capsys, None) == shown(capsys, False) == ("", "")
    out, err = shown(capsys, True)
    assert not out and "LightCone: 100%" in err and "t=0.3" in err
    with pytest.raises(TypeError, match="progress"):
        shown(capsys, "yes")


def test_a_terminal_shows_a_bar_on_rank_0_only(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "100%" in shown(capsys, None)[1]
    monkeypatch.setenv("RANK", "1")
    assert shown(capsys, None) == shown(capsys, True) == ("", "")


def test_a_notebook_needs_no_widgets(capsys, monkeypatch):
    shell = SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    out, err = shown(capsys, None)
    assert "100%" in out and not err
