import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from torchpatch.backends.fused import codegen, lanes, runtime

DENOISE = """
import logging, torch, torchpatch as tp
logging.basicConfig(level=logging.INFO)
tp.NLBayes()(torch.rand(40, 37), 0.1)
"""

# LLVM splits vectors that are too wide for the machine, so any machine can check sixteen lanes.
AS_ON_AVX512 = """
import sys, numba, pytest
from unittest.mock import patch
numba.njit(lambda: 0)()  # The compiler learns the true features first.
with patch("numba.core.codegen.get_host_cpu_features", lambda: "+avx2,+avx512f"):
    from torchpatch.backends.fused import lanes
assert lanes.LANES == 16
sys.exit(pytest.main(sys.argv[1:]))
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
    assert list(tmp_path.rglob("filtering.*"))
    assert not list(tmp_path.rglob("filter_gradients.*"))  # Only a backward pass compiles it.

    tests = Path(__file__).parents[1]
    files = (tests / "backends/test_loops.py", tests / "methods/test_contract.py")
    suite = python("-m", "pytest", "-qx", "-k", "fused or tiny_and_odd", *files, **checked)
    assert suite.returncode == 0, suite.stdout


def test_loops_are_right_in_sixteen_lanes(tmp_path):
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    files = [Path(__file__).with_name(name) for name in ("test_loops.py", "test_gradients.py")]
    suite = python("-c", AS_ON_AVX512, "-qx", "-k", "fused and dense", *files, **checked)
    assert suite.returncode == 0, suite.stdout + suite.stderr


def test_routines_check_bounds_when_numba_does(monkeypatch):
    @codegen.routine
    def double(values, at):
        lanes.store(values, at, 2 * lanes.load(values, at, 4))

    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    run, values = numba.njit(lambda values, at: double(values, at)), np.ones(6, np.float32)
    run(values, 2)
    for outside in (-1, 3):
        with pytest.raises(IndexError):
            run(values, outside)
    assert values.tolist() == [1, 1, 2, 2, 2, 2]


def test_survives_without_a_writable_cache_folder(monkeypatch):
    def add_one(value):
        return value + 1

    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(add_one)
    assert runtime.kernel(add_one)(2) == 3
