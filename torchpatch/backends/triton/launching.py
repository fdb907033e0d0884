"""Defining and launching kernels, and the geometry that all of them share."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchpatch.backends.indexing import strides
from torchpatch.backends.interface import Shape

SMALLEST = 16  # `tl.dot` takes no shorter side.


def kernel(function: Callable[..., None]) -> Any:
    """Compile once for each set of constants, and never again for another picture's size."""
    parameters = inspect.signature(function).parameters.items()
    sizes = [name for name, one in parameters if one.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=sizes)


def launch(function: Any, programs: int, *arguments: Any, **constants: int) -> None:
    """Run a kernel on the device of its first argument."""
    first: Tensor = arguments[0]
    if programs:
        with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
            function[(programs,)](*arguments, num_stages=1, **constants)


def serves(pictures: Tensor) -> bool:
    """Return whether kernels take this batch: float32, up to a volume, with 32-bit offsets."""
    return pictures.dtype == torch.float32 and pictures.ndim <= 5 and pictures[0].numel() < 2**31


def padded(length: int) -> int:
    """Return the side of the block that holds so many values."""
    return max(1 << (length - 1).bit_length(), SMALLEST)


def in_three(shape: Shape) -> Shape:
    """Return a signal's or a picture's extents as a volume's."""
    return (1,) * (3 - len(shape)) + tuple(shape)


def steps_of(space: Shape) -> Shape:
    """Return the flat index's steps from one channel, slice and row to the next."""
    return strides((1, *in_three(space)))[:3]


@triton.jit
def box_offset(
    index: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    slice_step: tl.tensor,
    row_step: tl.tensor,
) -> tl.tensor:
    """Return how far a box's pixels, counted by rows, lie from its corner."""
    row = index // columns
    return row // rows * slice_step + row % rows * row_step + index % columns


@triton.jit
def to_fixed(values: tl.tensor) -> tl.tensor:
    """Round to integers, whose atomic sums come out the same in any order."""
    return tl.floor(values + 0.5).to(tl.int64)


@triton.jit
def swept(matrix: tl.tensor, count: tl.tensor, side: tl.constexpr) -> tl.tensor:
    """Invert the first `count` rows of a positive definite matrix, by Gauss-Jordan sweeps.

    A matrix that rounding has made indefinite gives NaN.
    """
    index = tl.arange(0, side)
    for step in range(count):
        is_pivot = index == step
        column = tl.sum(tl.where(is_pivot[None, :], matrix, 0.0), 1)
        pivot = tl.sum(tl.where(is_pivot, column, 0.0))
        column = tl.where(is_pivot, -1.0, column) / tl.sqrt_rn(pivot)
        matrix = tl.where(is_pivot[:, None] | is_pivot[None, :], 0.0, matrix)
        matrix -= column[:, None] * column[None, :]
    return -matrix
