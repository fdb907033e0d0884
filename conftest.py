"""Options for the whole suite, doctests included."""

import os

import pytest
import torch


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add `--device`."""
    parser.addoption("--device", default="cpu", help="a torch device, or pretend-cuda")


def pytest_configure() -> None:
    """Give each parallel worker one thread, and its child processes too."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        # Importing napari starts Numba's threads, which sets OpenMP's count to Numba's.
        os.environ["OMP_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"
        torch.set_num_threads(1)
