"""Tests and docstring examples draw off screen, and leave no figures open."""

import gc
import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
# pytest runs a worker on every core, so threads would only compete with the other workers.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def pytest_collection_finish():
    # Thousands of collected tests and the libraries behind them need not be swept again and again.
    gc.freeze()
