"""Keeping a program's global torch settings out of our arithmetic."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _ProcessSettings:
    """Torch has these for all threads at once, so the last call to leave puts them back."""

    def __init__(self) -> None:
        self._lock, self._calls, self._undo = threading.Lock(), 0, ExitStack()
        self.callers_dtype = torch.float32

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls:
                self.callers_dtype = torch.get_default_dtype()
                self._undo.enter_context(_default_dtype(torch.float32))
                self._undo.enter_context(_ieee_float32())
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._undo.close()
                self.callers_dtype = torch.float32


_process = _ProcessSettings()


@contextmanager
def standard_settings() -> Iterator[None]:
    """Compute as a new process does, but without TF32: in float32, and without autocast."""
    with _process, ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def front_door(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a public function under `standard_settings`."""

    @wraps(function)
    def guarded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if torch.compiler.is_dynamo_compiling():  # The engine is entered later, and guards itself.
            return function(*arguments, **options)
        with standard_settings():
            return function(*arguments, **options)

    return guarded


def for_own_code(given: torch.Tensor) -> AbstractContextManager[None]:
    """Give a user's method or operator their program's default dtype, if `given` has that dtype."""
    theirs = given.dtype.to_real() == _process.callers_dtype != torch.float32
    return _default_dtype(_process.callers_dtype) if theirs else nullcontext()


@contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


@contextmanager
def _ieee_float32() -> Iterator[None]:
    """Set both generations of torch's switches, whose getters raise if they disagree."""
    backends: Any = torch.backends
    kinds = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
    kinds += [backends.mkldnn.matmul, backends.mkldnn.conv]
    newer = [kind.fp32_precision for kind in kinds]
    products = _older_switch(torch.get_float32_matmul_precision, "highest")
    convolutions = _older_switch(torch._C._get_cudnn_allow_tf32, True)
    torch.set_float32_matmul_precision("highest")
    torch._C._set_cudnn_allow_tf32(False)
    for kind in kinds:
        kind.fp32_precision = "ieee"
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(products)
        torch._C._set_cudnn_allow_tf32(convolutions)
        for kind, precision in zip(kinds, newer, strict=True):
            kind.fp32_precision = precision


def _older_switch(read: Callable[[], Result], default: Result) -> Result:
    try:
        return read()
    except RuntimeError:  # The program uses only the newer switches.
        return default


def mixed_precision(device: torch.device) -> AbstractContextManager[object]:
    """Use bfloat16 where the hardware has it. Elsewhere it is emulated, and slower than float32."""
    if device.type == "cuda":
        native = torch.cuda.is_available() and torch.cuda.get_device_capability(device)[0] >= 8
    else:  # Torch has no public way to ask this in all the versions that are supported.
        native = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    if not native:
        return nullcontext()
    # Inside a caller's own autocast block, the cache would keep the first step's weights.
    return torch.autocast(device.type, torch.bfloat16, cache_enabled=False)
