import subprocess
import sys

import pytest

import qiskit_surrogate
from qiskit_surrogate.messages import progress_bar


def run(script):
    return subprocess.check_output([sys.executable, "-c", script], text=True).split()


def test_every_public_name_exists():
    for name in qiskit_surrogate.__all__:
        assert getattr(qiskit_surrogate, name).__name__ == name
    assert not hasattr(qiskit_surrogate, "anything_else")


def test_heavy_packages_load_only_when_they_are_needed():
    script = """
import sys, qiskit_surrogate
print(*{"numba", "qiskit_aer", "quimb"} & set(sys.modules), "|")
from qiskit_surrogate import SurrogateEstimator
print(*{"quimb", "matplotlib", "qiskit_ibm_runtime", "samplomatic"} & set(sys.modules))
"""
    assert run(script) == ["|"]


def test_a_kernel_works_where_no_cache_can_be_written():
    """Code that has no file has no place for a cache, just like that of a read-only install."""
    script = "from qiskit_surrogate.jit import kernel; print(kernel(lambda x: x + 1)(1))"
    assert run(script) == ["2"]


@pytest.mark.parametrize("on_terminal", [False, True])
def test_the_progress_bar_shows_on_a_terminal_and_not_in_a_pipe(on_terminal, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: on_terminal)
    with progress_bar(3, "Working", "step") as bar:
        bar.refresh()
    assert ("Working" in capsys.readouterr().err) == on_terminal
