"""Options for the whole suite, doctests included."""

import os

import pytest
import torch


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add `--device`."""
    parser.addoption("--device", default="cpu", help="a torch device, or pretend-cuda")


def pytest_configure(config: pytest.Config) -> None:
    """Give each parallel worker one thread, and interpret Triton's kernels without a GPU."""
    if not config.getoption("--device").startswith("cuda"):
        os.environ["TRITON_INTERPRET"] = "1"
    if "PYTEST_XDIST_WORKER" in os.environ:
        # Importing napari starts Numba's threads, which sets OpenMP's count to Numba's.
        os.environ["OMP_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"
        torch.set_num_threads(1)
