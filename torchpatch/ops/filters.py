"""Linear and morphological filters along the last `ndim` axes.

Where a width is a sequence, it holds one for each index of the first axis.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.backends.devices import upload
from torchpatch.backends.indexing import mirror_index
from torchpatch.backends.interface import Shape
from torchpatch.backends.modes import is_tracing, is_transformed
from torchpatch.backends.safety import loop_of
from torchpatch.ops.resampling import downsample, upsample

SMALL = 2**13  # Up to this many values, one product with all taps is faster than one for each.
NARROWEST = 16  # A compiled filter needs rows that fill a vector.

_compiled: ContextVar[bool] = ContextVar("compiled_filters", default=False)


@contextmanager
def compiled_filters(wanted: bool = True) -> Iterator[None]:
    """Within this block, the `fused` back end filters the plain float32 tensors on a CPU."""
    token = _compiled.set(wanted)
    try:
        yield
    finally:
        _compiled.reset(token)


def _compiles(picture: Tensor) -> bool:
    plain = (
        _compiled.get() and type(picture) is Tensor and picture.is_cpu and not picture.requires_grad
    )
    fits = picture.dtype == torch.float32 and picture.shape[-1] >= NARROWEST
    return plain and fits and not is_tracing() and not is_transformed()


def box_mean(picture: Tensor, size: Shape, *, centred: bool = True) -> Tensor:
    """Average over a box around each pixel, or over the box that starts there.

    The boxes span the last `len(size)` axes. Those that would stick out slide inwards.
    """
    axes = range(picture.ndim - len(size), picture.ndim)
    extents = {axis: min(n, picture.shape[axis]) for axis, n in zip(axes, size, strict=True)}
    if centred and _compiles(picture):
        return loop_of("fused", "filtered")(
            picture, [[1 / n] * n for n in extents.values()], "slide"
        )
    total, inside = picture, [slice(None)] * picture.ndim
    for axis, extent in extents.items():
        before = (extent - 1) // 2 if centred else 0
        inside[axis] = slice(before, before + picture.shape[axis] - extent + 1)
    *first, last = extents.items()
    for axis, extent in first:
        total = _run_sums(total, axis, extent)
    share = 1 / math.prod(extents.values())
    means = picture.new_empty(picture.shape, dtype=torch.result_type(picture, share))
    if picture.requires_grad or is_tracing() or last[1] == 1 or means.dtype != picture.dtype:
        means[tuple(inside)] = _run_sums(total, *last)
    else:
        _run_sums(total, *last, out=means[tuple(inside)])
    for axis, extent in extents.items():
        if extent > 1:
            along, start, stop = means.movedim(axis, 0), inside[axis].start, inside[axis].stop
            along[:start], along[stop:] = along[start], along[stop - 1]
    return means.mul_(share)


def _run_sums(values: Tensor, axis: int, extent: int, out: Tensor | None = None) -> Tensor:
    """Sum every run of `extent` values along an axis, from runs of half that length."""
    if extent == 1:
        return values
    half, count = extent // 2, values.shape[axis] - extent + 1
    halves = _run_sums(values, axis, half)
    total = torch.add(halves.narrow(axis, 0, count), halves.narrow(axis, half, count), out=out)
    return total.add_(values.narrow(axis, extent - 1, count)) if extent % 2 else total


def wide_mean(picture: Tensor, side: int, ndim: int = 2) -> Tensor:
    """Return a smooth mean over three blocks of this side along each axis."""
    blocks = box_mean(downsample(picture, side, ndim), (3,) * ndim)
    return upsample(blocks, picture.shape[-ndim:], side)


def separable_filter(picture: Tensor, taps: Sequence[float] | Tensor, ndim: int = 2) -> Tensor:
    """Convolve each axis with symmetric taps, mirroring the picture at its borders.

    A tensor of taps has them along its last axis, and its other axes broadcast to the picture.
    """
    if not isinstance(taps, Tensor) and _compiles(picture):
        return loop_of("fused", "filtered")(picture, [taps] * ndim, "mirror")
    count = taps.shape[-1] if isinstance(taps, Tensor) else len(taps)
    for axis in range(picture.ndim - ndim, picture.ndim):
        length, margin = picture.shape[axis], count // 2
        index = mirror_index(length, margin, picture.device)
        before, after = (picture.index_select(axis, i) for i in (index[:margin], index[-margin:]))
        padded = torch.cat([before, picture, after], axis)
        if isinstance(taps, Tensor):
            picture = (padded.unfold(axis, count, 1) * taps).sum(-1)
        elif picture.numel() <= SMALL:
            picture = padded.unfold(axis, count, 1) @ upload(taps, picture)
        else:
            picture = taps[0] * padded.narrow(axis, 0, length)
            for shift, tap in enumerate(taps[1:], 1):
                picture.add_(padded.narrow(axis, shift, length), alpha=tap)
    return picture


def binomial_filter(picture: Tensor, reach: int = 2, ndim: int = 2) -> Tensor:
    """Smooth by `2 * reach + 1` binomial taps, as between the levels of a pyramid."""
    taps = [math.comb(2 * reach, index) / 4**reach for index in range(2 * reach + 1)]
    return separable_filter(picture, taps, ndim)


def gaussian_kernel(sigma: float) -> list[float]:
    """Return a Gaussian's taps out to three deviations. They sum to one."""
    reach = math.ceil(3 * sigma)
    taps = [math.exp(-((gap / sigma) ** 2) / 2) for gap in range(-reach, reach + 1)]
    return [tap / sum(taps) for tap in taps]


def gaussian_energy(sigma: float, ndim: int) -> float:
    """Return the sum of a Gaussian kernel's squares: the share of white noise's power it passes."""
    return sum(tap**2 for tap in gaussian_kernel(sigma)) ** ndim


def gaussian_filter(picture: Tensor, sigma: float | Sequence[float], ndim: int = 2) -> Tensor:
    """Blur by a Gaussian, mirroring the picture at its borders."""
    sigmas = sigma if isinstance(sigma, Sequence) else [sigma]
    if len(set(sigmas)) == 1:
        return separable_filter(picture, gaussian_kernel(sigmas[0]), ndim)
    return separable_filter(picture, _centred([*map(gaussian_kernel, sigmas)], 0.0, picture), ndim)


def dilate(picture: Tensor, reach: int | Sequence[int] = 1, ndim: int = 2) -> Tensor:
    """Return the maximum within `reach` pixels along each axis. A mask grows by that much."""
    reaches = reach if isinstance(reach, Sequence) else [reach]
    longest, axes = max(reaches), range(picture.ndim - ndim, picture.ndim)
    if min(reaches) == longest and _compiles(picture):
        taps = [[1.0] * (2 * longest + 1)] * ndim
        return loop_of("fused", "filtered")(picture, taps, "mirror", True)
    lowest = -torch.inf if picture.is_floating_point() else 0
    picture = functional.pad(picture, [longest] * 2 * ndim, value=lowest)
    if min(reaches) < longest:
        barred = _centred([[0.0] * (2 * own + 1) for own in reaches], -torch.inf, picture)
        for axis in axes:
            picture = (picture.unfold(axis, 2 * longest + 1, 1) + barred).amax(-1)
        return picture
    for axis in axes:
        run = 1  # The pixels that each maximum spans so far. Each round doubles them.
        while shift := min(run, 2 * longest + 1 - run):
            count = picture.shape[axis] - shift
            picture = picture.narrow(axis, 0, count).maximum(picture.narrow(axis, shift, count))
            run += shift
    return picture


def opening(picture: Tensor, reach: int | Sequence[int], ndim: int = 2) -> Tensor:
    """Return the morphological opening, which removes peaks narrower than twice the reach."""
    return dilate(-dilate(-picture, reach, ndim), reach, ndim)


def laplacian(picture: Tensor, ndim: int) -> Tensor:
    """Return the negative Laplacian: the sum of each pixel's excess over its neighbours."""
    total = torch.zeros_like(picture)
    for axis in range(-ndim, 0):
        slope = picture.diff(1, axis)
        total.narrow(axis, 1, slope.shape[axis]).add_(slope)
        total.narrow(axis, 0, slope.shape[axis]).sub_(slope)
    return total


def _centred(rows: list[list[float]], filler: float, pictures: Tensor) -> Tensor:
    """Pad rows of odd lengths at both ends, so that they broadcast to unfolded pictures."""
    longest = max(map(len, rows))
    ends = [[filler] * ((longest - len(row)) // 2) for row in rows]
    filled = upload([end + row + end for row, end in zip(rows, ends, strict=True)], pictures)
    return filled.view(len(rows), *[1] * (pictures.ndim - 1), longest)
