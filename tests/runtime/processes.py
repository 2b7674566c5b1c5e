"""Child processes, forked so that none has to import torch again."""

import multiprocessing
import warnings

import pytest

needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"
)


def started(function, *arguments):
    child = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about threads that no child uses
        child.start()
    return child


def exit_code(child):
    child.join(120)
    if child.is_alive():
        child.kill()
        pytest.fail("a child process hangs")
    return child.exitcode
