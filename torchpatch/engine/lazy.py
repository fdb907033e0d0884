"""Dask arrays: blocks are one more way to cut. The estimates and each block become tasks."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import move
from torchpatch.backends.settings import front_door
from torchpatch.backends.threads import torch_on_one_thread
from torchpatch.engine import pipeline, tiling
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.batch import Task
from torchpatch.engine.capture import Capture, check_finite, crop
from torchpatch.engine.masked import is_masked, mirrored, unmasked
from torchpatch.engine.parts import Fit, fit_scene
from torchpatch.engine.precision import arithmetic_for
from torchpatch.engine.stages.estimate import estimate
from torchpatch.engine.stages.screen import screen
from torchpatch.observation.fields import of_entries, of_picture
from torchpatch.observation.layout import Layout, as_tensor
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.adjoints import check_adjoint
from torchpatch.observation.operators.operator import Identity, Operator
from torchpatch.ops.sampling import ALIGNMENT, sample_mosaic


def is_lazy(data: Any) -> bool:
    """Return whether `data` is a Dask array, without importing Dask."""
    return type(data).__module__.startswith("dask.")


def _as_batch(data: Any, layout: Layout) -> Any:
    if any(map(math.isnan, data.shape)):
        raise ValueError(
            f"the Dask array's size is unknown, {data.shape}: call .compute_chunk_sizes() first"
        )
    if layout.channel_axis is not None:
        move_axis: Any = torch.movedim if isinstance(data, Tensor) else np.moveaxis
        data = move_axis(data, layout.channel_axis, -layout.ndim - 1)
    return data[(None,) * (layout.ndim + 2 - data.ndim)]


def _mirrored(sample: Any) -> Any:
    """Return a sample of one picture, with mirror images in any gaps."""
    if not is_masked(sample):
        return sample
    return mirrored(sample, Layout.of(sample, sample.ndim - 1, 0))[0]


def sampled_pictures(data: Any, layout: Layout, device: torch.device | None) -> Iterator[Tensor]:
    """Yield each picture of any array as floats: all of a small one, or a mosaic of a large one."""
    if is_masked(data):
        data, _ = mirrored(data, layout)
    for picture in _as_batch(data, layout):
        join = torch.cat if isinstance(picture, Tensor) else np.concatenate
        mosaic = sample_mosaic(picture, layout.batch_shape[2:], join)
        mosaic = as_tensor(_mirrored(mosaic.compute()) if is_lazy(mosaic) else mosaic, "the data")
        capture = Capture(move(mosaic.detach()[None], device or mosaic.device), Identity())
        check_finite(capture)
        yield capture.values()[0]


class _Work(NamedTuple):
    """What the tasks of one picture share."""

    operator: Operator
    noise: Noise | None
    algorithm: Algorithm
    variance: bool
    device: torch.device
    nonnegative: bool | None

    def capture(self, block: Any, cut_field: Callable[[Tensor], Tensor]) -> Capture:
        noises = (self.noise.map_fields(cut_field),) if self.noise else ()
        seen = Observation(block[None], self.operator.map_fields(cut_field))
        if is_masked(block):
            inpaints = self.algorithm._can_solve(Task.MISSING_PIXELS)
            seen = unmasked(replace(seen, channel_axis=1), block.ndim - 1, True, inpaints)
        capture = Capture(as_tensor(seen.data, "the data"), seen.operator, noises, self.nonnegative)
        capture = capture.map_fields(lambda field: move(field, self.device))
        check_finite(capture)
        return capture


def restore(
    seen: Sequence[Observation[Any]],
    algorithm: Algorithm,
    variance: bool,
    device: torch.device | None,
) -> Restoration[Any]:
    """Return a restoration of lazy arrays. Nothing is computed."""
    import dask.array

    one = seen[0]
    if len(seen) > 1 or not one.operator.local:
        raise ValueError(
            "a Dask array needs one observation whose operator works tile by tile, got "
            f"{' and '.join(repr(s.operator) for s in seen)}: call .compute() first"
        )
    layout = Layout.of(one.data, one.ndim or algorithm.ndim, one.channel_axis)
    operator, noise = one.operator.arranged(layout), one.noise and one.noise.arranged(layout)
    device = device or torch.device("cpu")
    results = []
    for index, picture in enumerate(_as_batch(one.data, layout)):
        own = operator.map_fields(partial(of_entries, places=[index]))
        own_noise = noise and noise.for_picture(index)
        work = _Work(own, own_noise, algorithm, variance, device, one.nonnegative)
        side = algorithm.tile or tiling.usual_side(len(picture), layout.ndim)
        results.append(_restore_picture(picture, work, side))

    batch = dask.array.stack(results)
    if not variance:
        return Restoration(layout.reorder(batch))
    channels = batch.shape[1] // 2
    image, spread = batch[:, :channels].astype(one.data.dtype), batch[:, channels:]
    return Restoration(layout.reorder(image), layout.reorder(spread))


def _restore_picture(picture: Any, work: _Work, side: int) -> Any:
    import dask.array

    space, halo = picture.shape[1:], tiling.halo([work.operator], picture.ndim - 1)
    axes = zip(picture.chunks[1:], space, strict=True)
    lengths = [_lengths(chunks, length, halo, side) for chunks, length in axes]
    shared = dask.delayed(work, traverse=False)
    scene = dask.delayed(_estimate_scene)(
        sample_mosaic(picture, space, dask.array.concatenate), shared, space
    )

    corner = (slice(0, 2),) * len(space)
    probe = work.operator.map_fields(lambda field: crop(field[0], corner))
    small = torch.zeros(picture[(slice(None), *corner)].shape, device="cpu")
    channels, *enlarged = probe.adjoint(small).shape
    zooms = [after // before for after, before in zip(enlarged, small.shape[1:], strict=True)]
    dtype = np.promote_types(picture.dtype, np.float32) if work.variance else picture.dtype
    return dask.array.map_overlap(
        partial(
            _restore_block,
            lengths=lengths,
            halo=halo,
            kind=dtype,
            zooms=zooms,
            channels=channels * (1 + work.variance),
        ),
        picture.rechunk((-1, *lengths)),
        depth=(0, *(halo if len(along) > 1 else 0 for along in lengths)),
        boundary="none",
        trim=False,
        allow_rechunk=False,
        chunks=(
            (channels * (1 + work.variance),),
            *(tuple(n * zoom for n in along) for along, zoom in zip(lengths, zooms, strict=True)),
        ),
        meta=np.empty((0,) * picture.ndim, dtype),
        work=shared,
        scene=scene,
    )


def _lengths(chunks: Sequence[int], length: int, halo: int, side: int) -> tuple[int, ...]:
    """Return even chunk lengths near the array's own, large beside the halo and at most a tile."""
    step = max(min(max(*chunks, 4 * halo), side), halo) // ALIGNMENT * ALIGNMENT
    edges = [0, *range(step, length - halo + 1, step), length]
    return tuple(stop - start for start, stop in itertools.pairwise(edges))


class _Scene(NamedTuple):
    """What all blocks of a picture share, from a sample of it."""

    noise: Noise
    ceilings: tuple[float, ...]
    fits: list[Fit]


@front_door
def _estimate_scene(mosaic: Any, work: _Work, space: tuple[int, ...]) -> _Scene | None:
    cut = partial(sample_mosaic, space=space)
    if is_masked(mosaic) and not mosaic.count():
        return None  # Any data lies between the pieces of the sample.
    sample = work.capture(_mirrored(mosaic), cut)
    check_adjoint(sample.operator.map_fields(partial(of_picture, index=0)), sample.data[0])
    ((sample,),) = screen([sample], work.algorithm).parts
    with arithmetic_for(work.algorithm, sample.data):
        (sample,), (noise,) = estimate([sample], work.algorithm, space)
        if sample.estimated:  # Its fields line up with the whole picture.
            sample = replace(sample, noises=(noise.map_fields(cut),))
        return _Scene(work.noise or noise, sample.ceilings, fit_scene([sample], work.algorithm))


@front_door
def _restore_block(
    block: Any,
    *,
    work: _Work,
    scene: _Scene | None,
    lengths: Sequence[tuple[int, ...]],
    halo: int,
    kind: Any,
    zooms: Sequence[int],
    channels: int,
    block_id: tuple[int, ...] = (),
) -> Any:
    places = list(zip(lengths, block_id[1:], strict=True))
    starts = [sum(along[:index]) for along, index in places]
    before = [halo * (index > 0) for _, index in places]
    box = tuple(
        slice(start - margin, start - margin + length)
        for start, margin, length in zip(starts, before, block.shape[1:], strict=True)
    )
    core = tuple(slice(m, m + along[i]) for m, (along, i) in zip(before, places, strict=True))
    gaps = (
        _gaps_of_result(block[(slice(None), *core)], zooms, channels) if is_masked(block) else None
    )
    if gaps is not None and gaps.all():
        return np.ma.array(np.zeros(gaps.shape, kind), mask=gaps)
    own = work._replace(noise=scene.noise) if scene else work
    capture = own.capture(block, partial(crop, box=box))
    with torch_on_one_thread(loops=1):  # Dask runs a task on each core.
        if scene:
            capture = replace(capture, ceilings=scene.ceilings, estimated=work.noise is None)
        fits = scene.fits if scene else ()  # Without a scene, the block makes its own estimates.
        result = pipeline.restore([capture], work.algorithm, work.variance, fits)
    tile = tiling.Tile(core, tuple(slice(0, length) for length in block.shape[1:]))
    parts = [result.image] if result.variance is None else [result.image, result.variance]
    values = np.concatenate([tile.core_of(part[0]).cpu().numpy().astype(kind) for part in parts])
    return values if gaps is None else np.ma.array(values, mask=gaps)


def _gaps_of_result(core: Any, zooms: Sequence[int], channels: int) -> Any:
    """Return a masked block's mask for its result, which may be larger, and hold the variance."""
    gaps = np.ma.getmaskarray(core)
    for axis, zoom in enumerate(zooms, 1):
        gaps = gaps.repeat(zoom, axis)
    return np.concatenate([gaps] * (channels // len(gaps)))
