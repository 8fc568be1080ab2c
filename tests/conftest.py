import os
from pathlib import Path

import pytest

# The tests run in several processes, and threads on top of those only get in each other's way.
for library in ("OMP", "OPENBLAS", "RAYON"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of reference values and learned models, which is not part of the project."""
    folder = os.environ.get("QISKIT_SURROGATE_DATA")
    if not folder:
        pytest.skip("QISKIT_SURROGATE_DATA is not set")
    return Path(folder)
