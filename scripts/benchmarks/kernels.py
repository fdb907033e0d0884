"""Compile the Triton kernels for GPUs that need not be here, and count registers and spills.

It fails if a kernel does not compile, or spills on an NVIDIA card.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from torchpatch.backends.interface import Groups, Neighbourhoods, Pairs, References, Weighting
from torchpatch.backends.triton import conditioning, filtering, matching, neighbours

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
DUMP = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"


def calls() -> Iterator[Callable[[], Any]]:
    """Yield a call for each size of block and each optional argument."""
    data, some = torch.ones(1, 1, 9, 9), torch.ones(1, dtype=torch.bool)
    place, start = torch.zeros(1, 2, dtype=torch.long), torch.zeros(1, 1, dtype=torch.long)
    for count in (2**power for power in range(8, 14)):
        search = (3, 3), (1, count), 8
        yield lambda s=search: matching.match(data, References(place, None, some), *s)
        yield lambda s=search: matching.match_windows(data, start[0], start, *s)
    for side in filtering.WARPS:
        corners = start.expand(1, side)
        kinds = [("pixels", None), ("members", None), ("pixels", torch.eye(side))]
        for across, lags in kinds if side <= filtering.USUAL_ROWS else kinds[:1]:
            groups = Groups(data, data, corners, (1, side), data, across, 0.0, lags, some)
            yield lambda g=groups, n=side: filtering.filter_groups(
                g, Weighting(torch.ones(n)), True
            )
        row = torch.ones(1, side)
        pairs = Pairs(row, torch.eye(side)[None], row, row, start[0], start[0])
        yield lambda p=pairs: conditioning.condition(p, True, True, torch.ones(1))
    for channels in (1, 3, neighbours.MOST_CHANNELS):
        colours = data.expand(1, channels, 9, 9)
        pixels = Neighbourhoods(colours, data, data, data, data[0, 0], (3, 3), [(0, 1)], 1.0)
        yield lambda p=pixels: neighbours.weigh_neighbours(p)


def variants() -> list[tuple[ASTSource, int, str]]:
    """Return what those calls would launch: its source, its warps and a name."""
    found = {}

    def record(kernel: Any, _: int, *arguments: Any, num_warps: int = 4, **constants: int) -> None:
        given = dict(zip(kernel.arg_names, arguments, strict=False))
        fixed = constants | {name: None for name, one in given.items() if one is None}
        types = {name: mangle_type(one) for name, one in given.items() if one is not None}
        types = {name: types.get(name, "constexpr") for name in kernel.arg_names}
        name = f"{kernel.__name__} {fixed}"
        found[name] = ASTSource(kernel, types, fixed), num_warps, name

    for module in (conditioning, filtering, matching, neighbours):
        mock.patch.object(module, "launch", record).start()
    for call in calls():
        call()
    return list(found.values())


def usage(source: ASTSource, warps: int, target: GPUTarget) -> tuple[int, int]:
    """Return a thread's registers, and the bytes that it spills."""
    built = triton.compile(source, target, {"num_warps": warps, "num_stages": 1})
    if target.backend == "hip":
        text, names = built.asm["amdgcn"], (r"\.vgpr_count: *", r"ScratchSize: *")
    else:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(built.asm["cubin"])
            file.flush()
            text = subprocess.check_output([DUMP, "-res-usage", file.name], text=True)
        names = "REG:", "STACK:"
    registers, spilled = (int(re.findall(name + r"(\d+)", text)[0]) for name in names)
    return registers, spilled


def main() -> int:
    """Print a line for each kernel and target."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="*", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--only", default="", help="a regular expression for the kernels' lines")
    arguments, spills = parser.parse_args(), 0
    for source, warps, name in variants():
        if re.search(arguments.only, name):
            used = {card: usage(source, warps, TARGETS[card]) for card in arguments.targets}
            spills += any(spilled for card, (_, spilled) in used.items() if card.startswith("sm"))
            print(
                name,
                *(f"{card}: {a} registers, {b} B;" for card, (a, b) in used.items()),
                flush=True,
            )
    return bool(spills)


if __name__ == "__main__":
    sys.exit(main())
