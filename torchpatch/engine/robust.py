"""The robust data fidelity: misfits get a weight of zero, so that they do only local damage.

They are found before anything is estimated, because one of them can outweigh the whole picture in
a statistic. Entries without any keep their captures, and with them the exact Fourier step.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.aggregation.restoration import Restoration, in_order, with_more_variance
from torchpatch.backends.chunks import slices
from torchpatch.backends.modes import is_tracing
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.capture import Capture, crop
from torchpatch.engine.misfits import (
    Bulk,
    background,
    lacking,
    region_sums,
    suspects,
    thick,
    unexplained,
)
from torchpatch.engine.stages.estimate import estimate
from torchpatch.estimation.saturation import saturation_levels
from torchpatch.observation.layout import cast, float_type
from torchpatch.observation.operators.blur import Blur
from torchpatch.observation.operators.operator import Identity, Operator
from torchpatch.observation.operators.pointwise import Mask, under_masks
from torchpatch.observation.operators.sampling import Downsample, Mosaic
from torchpatch.ops.batches import picked, places_by_key
from torchpatch.ops.filters import dilate, gaussian_kernel
from torchpatch.ops.sampling import sample_mosaic

LENS = 0.6  # Without a blur of its own, a capture is held to a Gaussian of this many samples.
FEWEST_LIT = 2  # A region with this many saturated samples is no hot pixel.
WINGS = 4  # Under a blur, the excess is taken this far around a suspect, to hold a star's wings.
SLAB, HALO = 2**22, 64  # So many values are screened at once, with so many rows around them.

log = logging.getLogger("torchpatch")


class Misfits(NamedTuple):
    """The samples of a batch that lose their weight, and those that the result still `shows`.

    A lamp is part of the scene, even if the model cannot explain its outline.
    """

    dropped: Tensor
    shown: Tensor


class Weighted(NamedTuple):
    """Captures without their misfits.

    Attributes:
        parts: The captures, as one batch or several. Entries with misfits are apart.
        places: Each part's entries.
        shown: For each part, its first capture and the misfits of it that a result is to show.
    """

    parts: Sequence[Sequence[Capture]]
    places: Sequence[list[int]] = ()
    shown: Sequence[tuple[Capture, Tensor] | None] = (None,)

    def put_back(self, results: Sequence[Restoration]) -> Restoration:
        """Join the parts' results, with their lamps."""
        pairs = zip(results, self.shown, strict=True)
        return in_order([_with_shown(one, *lit) if lit else one for one, lit in pairs], self.places)


def without_misfits(captures: Sequence[Capture], algorithm: Algorithm) -> Weighted:
    """Mask each capture's misfits. Plain denoising leaves those to its noise models."""
    denoising = len(captures) == 1 and captures[0].operator.diagonal
    if denoising or not algorithm.check or is_tracing():
        return Weighted([captures])
    if not any(found := _without_shared(captures, list(map(find_misfits, captures)))):
        return Weighted([captures])
    none = torch.zeros(len(captures[0]), dtype=torch.long, device=captures[0].data.device)
    counts = torch.stack([own.dropped.flatten(1).sum(1) if own else none for own in found], 1)
    groups = places_by_key([tuple(map(bool, own)) for own in counts.tolist()])
    if total := int(counts.sum()):
        log.info("%d samples do not fit the model, and get no weight", total)
    parts, shown = [], []
    for spoilt, places in groups.items():
        own = [capture[places] for capture in captures]
        misfits = [
            Misfits(*(picked(mask, places) for mask in one)) if one and has_any else None
            for one, has_any in zip(found, spoilt, strict=True)
        ]
        parts.append(list(map(partial(_masked, algorithm), own, misfits)))
        shown.append((own[0], misfits[0].shown) if misfits[0] else None)
    return Weighted(parts, list(groups.values()), shown)


@torch.no_grad()
def find_misfits(capture: Capture) -> Misfits | None:
    """Return a capture's misfits. None means that it has none, or is no picture to look at."""
    optics, data = _optics(capture.operator), capture.data
    if optics is None or data.is_complex() or min(capture.space) < 8:
        return None
    sample = capture.map_fields(partial(sample_mosaic, space=capture.space))
    bulk = Bulk.of(_by_colour(sample.values(torch.nan).detach(), optics))
    ceilings = saturation_levels(sample.data).view(-1, *[1] * (data.ndim - 1))
    length, found = data.shape[2], None
    rows = max(SLAB // (data[0].numel() // length) // 2 * 2, 4 * HALO)
    for part in slices(len(data), math.prod(data.shape[1:]), SLAB):
        places = list(range(part.start, part.stop))
        own, fences = capture[places], Bulk(*(field[part] for field in bulk))
        for start in range(0, length, rows):
            before = min(start, HALO)
            box = (slice(start - before, start + rows + HALO), *[slice(None)] * (data.ndim - 3))
            values = own.map_fields(partial(crop, box=box)).values(torch.nan).detach()
            if masks := _misfits_in(values, fences, ceilings[part], optics):
                found = found or Misfits(*data.new_zeros(2, *data.shape, dtype=torch.bool))
                for whole, mask in zip(found, masks, strict=True):
                    whole[part, :, start : start + rows] = mask[:, :, before : before + rows]
    return found


def _optics(operator: Operator) -> Operator | None:
    """Return what lies under any masks, if its data looks like a picture."""
    operator = under_masks(operator)
    known = type(operator) in (Identity, Downsample, Mosaic) or isinstance(operator, Blur)
    return operator if known and operator.positive else None


def _misfits_in(values: Tensor, bulk: Bulk, ceilings: Tensor, optics: Operator) -> Misfits | None:
    blurred, mosaic, ndim = isinstance(optics, Blur), isinstance(optics, Mosaic), values.ndim - 2
    colours = _by_colour(values, optics)
    out, cliffs = suspects(colours, bulk, lone=blurred or mosaic, coupled=mosaic)
    if not cliffs.any():
        return None
    near = dilate(out, WINGS if blurred else 1, ndim)
    excess = (colours - background(colours, near)).nan_to_num()
    blur = optics if isinstance(optics, Blur) else _lens(ndim)
    dropped = unexplained(excess, out, cliffs, blur)
    if mosaic:  # That spared coloured lights. A white one may be too small to show in its colours.
        excess, out, cliffs = (_as_mosaic(field, values) for field in (excess, dropped, cliffs))
        dropped = unexplained(excess, out, cliffs, blur)
    wide = thick(dropped)
    if blurred:  # The engine already takes a saturated lamp as "at least this much".
        lit = region_sums(dropped.any(1, True), (values >= ceilings).any(1, True))
        dropped = dropped & (lit < FEWEST_LIT)
    # Without a blur or a second colour, nothing tells a hot pixel from a point of light.
    return Misfits(dropped, dropped & wide if blurred or mosaic else dropped)


def _lens(ndim: int) -> Blur:
    kernel = taps = torch.tensor(gaussian_kernel(LENS), device="cpu")
    for _ in range(ndim - 1):
        kernel = kernel[..., None] * taps
    return Blur(kernel)


def _by_colour(values: Tensor, optics: Operator) -> Tensor:
    """Make a mosaic's four cells channels, so that neighbours have one colour."""
    if not isinstance(optics, Mosaic):
        return values
    odd = (0, values.shape[3] % 2, 0, values.shape[2] % 2)
    return functional.pixel_unshuffle(functional.pad(values, odd, value=torch.nan), 2)


def _as_mosaic(colours: Tensor, like: Tensor) -> Tensor:
    return functional.pixel_shuffle(colours, 2)[..., : like.shape[2], : like.shape[3]]


def _without_shared(
    captures: Sequence[Capture], found: list[Misfits | None]
) -> list[Misfits | None]:
    """Among several captures, a sharp point is a misfit only if the others do not show it."""
    if len(captures) == 1:
        return found
    kept: list[Misfits | None] = []
    for index, (capture, own) in enumerate(zip(captures, found, strict=True)):
        others = [c for n, c in enumerate(captures) if n != index]
        if own and capture.operator.diagonal:
            alike = [c for c in others if c.data.shape == capture.data.shape]
            own = _lacking(capture, own.dropped, alike) if alike else None
        kept.append(own)
    return kept


def _lacking(capture: Capture, dropped: Tensor, others: Sequence[Capture]) -> Misfits:
    """Keep the misfits whose flux all the other captures lack, even spread out by their blur."""
    values = capture.values(torch.nan).detach()
    excess = (values - background(values, dropped)).nan_to_num()
    for other in others:
        expected, reach = other.operator._for_batches()(excess), max((*other.operator.margin, 1))
        dropped = lacking(dropped, expected, other.values(torch.nan).detach(), reach)
    return Misfits(dropped, torch.zeros_like(dropped))


def without(capture: Capture, dropped: Tensor) -> Tensor:
    """Return a capture's data, with the background in place of the dropped samples."""
    optics, values = _optics(capture.operator), capture.values(torch.nan).detach()
    assert optics is not None
    colours = _by_colour(values.where(~dropped, torch.nan), optics)
    filled = background(colours, colours.isnan())
    filled = _as_mosaic(filled, values) if isinstance(optics, Mosaic) else filled
    return cast(filled, capture.data.dtype).where(dropped, capture.data)


def _masked(algorithm: Algorithm, capture: Capture, misfits: Misfits | None) -> Capture:
    if misfits is None:
        return capture
    filled, mask = replace(capture, data=without(capture, misfits.dropped)), Mask(~misfits.dropped)
    if capture.plain:  # Under a mask, plain captures could no longer be denoised as their mean.
        return filled
    # Some estimates skip every block with a gap, so the noise is measured on the filled data.
    (filled,) = estimate([filled], algorithm).captures
    return replace(filled, operator=mask @ capture.operator)


def _with_shown(result: Restoration, capture: Capture, shown: Tensor) -> Restoration:
    """Give the result the data's own values where it is to show misfits."""
    optics, image = _optics(capture.operator), result.image
    if not shown.any() or optics is None:
        return result
    values = capture.values().where(shown, 0)
    if isinstance(optics, Downsample):
        for axis in (2, 3):
            values, shown = (x.repeat_interleave(optics.factor, axis) for x in (values, shown))
    elif isinstance(optics, Mosaic):
        values = background(optics.adjoint(values), ~optics.adjoint(shown))
    changed = cast(values, image.dtype).where(shown, image)
    if result.variance is None:
        return replace(result, image=changed)
    floats = float_type(image.dtype, image.device)
    error = (changed.to(floats) - image.to(floats)).square().to(result.variance.dtype)
    return with_more_variance(result, changed, error)
