"""Every example in a docstring runs, and every public name has its sections."""

import doctest
import importlib
import inspect
import pkgutil
import re
import warnings
from dataclasses import is_dataclass

import matplotlib.pyplot as plt
import pytest
import torch

import torch_transverse as tt

MODULES = [tt] + [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(tt.__path__, f"{tt.__name__}.")
]
EXAMPLES = [
    test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
]
PUBLIC = {
    f"{module.__name__}.{name}".removeprefix(f"{tt.__name__}."): getattr(module, name)
    for module in (tt, tt.linalg, tt.models, tt.entropies, tt.plots)
    for name in module.__all__
    if callable(getattr(module, name))
}


def failures(test):
    """The report of a doctest; empty if it passes. One that names `AccuracyWarning` may warn."""
    test.globs = {"__name__": "__main__", "tt": tt, "torch": torch}  # none of its module's names
    report = []
    with warnings.catch_warnings():
        expected = "AccuracyWarning" in test.docstring
        warnings.simplefilter("always" if expected else "error", tt.AccuracyWarning)
        doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    return "".join(report)


def section(doc, title):
    """The indented lines under a heading; empty if there is no such heading."""
    found = re.search(rf"^{title}:\n((?: {{4}}.*\n|\n)+)", doc + "\n", re.MULTILINE)
    return found[1] if found else ""


def gaps(thing):
    """What the docstring of a function or class lacks."""
    doc = inspect.cleandoc(thing.__doc__ or "")  # its own, not an inherited one
    is_class = inspect.isclass(thing)
    if is_class and issubclass(thing, Warning):
        return [] if doc else ["docstring"]
    is_tuple = is_class and issubclass(thing, tuple)
    entries = section(doc, "Args")
    if is_tuple or is_dataclass(thing):
        entries += section(doc, "Attributes")
    named = re.findall(r"^ {4}\*{0,2}(\w+)(?: \(.*?\))?:", entries, re.MULTILINE)
    lacking = [f"Args: {name}" for name in inspect.signature(thing).parameters if name not in named]
    if not is_class and not section(doc, "Returns"):
        lacking.append("Returns")
    if not is_tuple and ">>>" not in doc:
        lacking.append("Example")
    return lacking


@pytest.mark.parametrize("test", EXAMPLES, ids=lambda test: test.name.partition(".")[2])
def test_an_example_runs(test, device, tmp_path, monkeypatch):
    """Examples pick their own device; taking `device` puts them under `--arbitrary` too."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    try:
        report = failures(test)
    finally:
        plt.close("all")
    assert not report, report


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_sections(name):
    assert gaps(PUBLIC[name]) == []


@pytest.mark.parametrize(
    ("text", "symptom"),
    [
        (">>> 1 + 1\n3", "Expected"),
        (">>> import warnings\n>>> warnings.warn('x', getattr(tt, 'Accuracy' 'Warning'))", "Warn"),
    ],
)
def test_a_wrong_output_or_an_unnamed_warning_fails_an_example(text, symptom):
    assert symptom in failures(doctest.DocTestParser().get_doctest(text, {}, "example", None, 0))


def test_gaps_are_found():
    def function(first, second):
        """Uses `second`.

        Args:
            first: Not
                second: which only continues the line.
        """

    assert gaps(function) == ["Args: second", "Returns", "Example"]
