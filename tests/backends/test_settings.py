"""A program's global torch settings change no result, and are as they were afterwards."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

import numpy as np
import pytest
import torch

import torchpatch as tp
from tests.every_task import NOISY, TASKS
from torchpatch.backends.settings import _ieee_float32, standard_settings


@contextmanager
def doubles():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("task", TASKS)
def test_default_dtype_and_autocast_change_nothing(task):
    expected = TASKS[task](quality="fast")
    with doubles(), torch.autocast("cpu", torch.bfloat16):
        result = TASKS[task](quality="fast")
        assert (torch.get_default_dtype(), torch.is_autocast_enabled("cpu")) == (torch.double, True)
    np.testing.assert_array_equal(result, expected, strict=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_users_own_code_gets_the_default_dtype_that_its_tensors_have(dtype):
    class Reversal(tp.operators.Operator):
        def __call__(self, picture):
            return picture @ torch.eye(picture.shape[-1]).flip(0)

    class Projection(tp.Restorer):
        handles = "any operator"

        def solve(self, problem, prior, variance):
            return tp.Restoration(problem.data @ torch.eye(problem.data.shape[-1]))

    with doubles():
        seen = tp.Observation(NOISY.to(dtype), Reversal(), tp.noise.White(0.1))
        result = tp.restore(
            seen, method=Projection(check=False, backend="tensor"), variance=False
        ).image
    assert (result - NOISY.flip(-1)).abs().mean() < 1


@pytest.mark.parametrize("switch", ["older", "newer"])
def test_tf32_is_off_inside_a_restoration_and_back_afterwards(switch):
    kinds, inside = (torch.backends.cuda.matmul, torch.backends.cudnn.conv), []

    class Spy(tp.Restorer):
        def solve(self, problem, prior, variance):
            inside.extend(kind.fp32_precision for kind in kinds)
            inside.extend([kinds[0].allow_tf32, torch.backends.cudnn.allow_tf32])
            return tp.Restoration(problem.data)

    with _ieee_float32():  # Puts this process's own setting back.
        if switch == "older":
            torch.set_float32_matmul_precision("high")
            torch.backends.cudnn.allow_tf32 = True
        else:
            kinds[0].fp32_precision = kinds[1].fp32_precision = "tf32"
        tp.denoise(NOISY, 10, method=Spy())
        assert inside == ["ieee", "ieee", False, False]
        assert [kind.fp32_precision for kind in kinds] == ["tf32", "tf32"]
        assert switch == "newer" or (kinds[0].allow_tf32 and torch.backends.cudnn.allow_tf32)


def test_the_last_thread_to_leave_puts_the_settings_back():
    entered, done = Event(), Event()

    def other():
        with standard_settings():
            entered.set()
            done.wait()
            return torch.get_default_dtype()

    with doubles(), ThreadPoolExecutor(1) as pool:
        with standard_settings():
            later = pool.submit(other)
            entered.wait()
        done.set()
        assert (later.result(), torch.get_default_dtype()) == (torch.float32, torch.float64)
