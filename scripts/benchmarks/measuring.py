"""What the benchmarks share."""

import argparse
import ctypes
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import Tensor

from torchpatch.experiments import datasets


def memory(field: str) -> float:
    """Return a line of Linux's process status in MiB, or NaN elsewhere."""
    with suppress(OSError):
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024
    return float("nan")


def measure(
    function: Callable[..., Any], *arguments: Any, **options: Any
) -> tuple[Any, float, float]:
    """Return a call's result, its seconds, and how far it raised resident memory, in MiB."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, started = memory("VmRSS"), time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - started, memory("VmHWM") - before


def pictures(folder: Path) -> list[Tensor]:
    """Return a folder's pictures in name order."""
    return [datasets.load(path) for path in datasets.picture_files(folder)]


def with_noise(clean: Tensor, sigma: float, seed: int = 0) -> Tensor:
    """Add the noise of a set's picture number `seed`."""
    return clean + sigma * datasets.standard_noise(clean.shape, seed)


def run_sections(description: str | None, *sections: Callable[[Path], None]) -> None:
    """Run the sections that the command line names, or all of them."""
    named = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the data sets; see docs/benchmarks.md")
    parser.add_argument("sections", nargs="*", help=", ".join(named))
    arguments = parser.parse_args()
    for name in arguments.sections or named:
        print(f"## {name}: {named[name].__doc__}", flush=True)
        named[name](arguments.data)
