import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from torchpatch.backends.fused import runtime

DENOISE = """
import logging, torch, torchpatch as tp
logging.basicConfig(level=logging.INFO)
tp.NLBayes()(torch.rand(40, 37), 0.1)
"""


def python(*words, **environment):
    return subprocess.run(
        [sys.executable, *words], env=os.environ | environment, capture_output=True, text=True
    )


def test_loops_stay_in_bounds_and_compile_once(tmp_path):
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert "Compiling" in python("-c", DENOISE, **checked).stderr
    again = python("-c", DENOISE, **checked)
    assert again.returncode == 0
    assert "Compiling" not in again.stderr

    tests = Path(__file__).parents[1]
    files = (tests / "backends/test_loops.py", tests / "methods/test_contract.py")
    suite = python("-m", "pytest", "-qx", "-k", "fused or tiny_and_odd", *files, **checked)
    assert suite.returncode == 0, suite.stdout


def test_survives_without_a_writable_cache_folder(monkeypatch):
    def add_one(value):
        return value + 1

    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(add_one)
    assert runtime.kernel(add_one)(2) == 3
