"""Before the estimates: taking out what is no measurement of the scene."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, in_order
from torchpatch.backends.modes import is_tracing
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.capture import Box, Capture, can_tile
from torchpatch.estimation.noise.batching import to_numpy
from torchpatch.estimation.validity import screening
from torchpatch.estimation.validity.replacement import Screened
from torchpatch.estimation.validity.search import Search
from torchpatch.observation.layout import cast, float_type
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.impulses import Impulses
from torchpatch.observation.noise.model import variances
from torchpatch.observation.operators.blur import Blur
from torchpatch.observation.operators.operator import Identity
from torchpatch.observation.operators.pointwise import Mask, under_masks
from torchpatch.observation.operators.sampling import Downsample, Mosaic
from torchpatch.ops.batches import picked, places_by_key
from torchpatch.ops.mirroring import inscribed_box

# From this share of a picture on, a surround biases an estimate more than a crop does that has half
# of the other pixels, and at least so many.
WIDE, FEWEST_PIXELS = 0.2, 2000
SHARPEST = 0.55  # The most that a blur leaves in one sample of a signal, as does a sigma of 0.73.


@dataclass(frozen=True)
class Screening:
    """Captures whose invalid samples have been replaced, and the way to put those back.

    Attributes:
        parts: The captures, as one batch or several. Entries whose operator gets a mask are apart,
            so that the others are restored as they would be alone.
        places: Each part's entries.
        first: What was found in the first capture, if anything.
        passed: Where no capture shows the scene, so that the first one's data passes through.
    """

    parts: Sequence[Sequence[Capture]]
    places: Sequence[list[int]] = ()
    first: Screened | None = None
    passed: Tensor | None = None

    @property
    def invalid(self) -> Tensor | None:
        """Where the first capture is invalid, or None for nowhere."""
        return self.first and self.first.passed | self.first.filled

    def put_back(self, results: Sequence[Restoration]) -> Restoration:
        """Join the parts' results, paste what passes through, and report what was invalid."""
        result, invalid = in_order(results, self.places), self.invalid
        if self.first is None or invalid is None:
            return result
        each = zip(result.diagnostics, invalid.flatten(1).float().mean(1).tolist(), strict=False)
        result = replace(result, diagnostics=tuple(replace(d, invalid=share) for d, share in each))
        return pasted(result, invalid, self.passed, self.first.original)


def screen(captures: Sequence[Capture], algorithm: Algorithm) -> Screening:
    """Find and replace the invalid samples of each capture."""
    found = [_screened(c) for c in captures] if algorithm.check and not is_tracing() else []
    if not any(found):
        return Screening([captures])
    passed = None
    if all(one and one.data.shape == captures[0].data.shape for one in found):
        passed = reduce(torch.logical_and, (one.passed for one in found if one))
    gaps = [one and _gaps(c, one, passed) for c, one in zip(captures, found, strict=True)]
    flags = [
        [False] * len(captures[0]) if g is None else g.flatten(1).any(1).tolist() for g in gaps
    ]
    captures = [replace(captures[0], boxes=_boxes(captures, passed)), *captures[1:]]
    groups, parts = places_by_key(list(zip(*flags, strict=True))), []
    for masked, places in groups.items():
        part = []
        for capture, one, gap, has_gaps in zip(captures, found, gaps, masked, strict=True):
            own = (replace(capture, data=one.data) if one else capture)[places]
            if has_gaps and gap is not None:
                own = replace(own, operator=Mask(~picked(gap, places)) @ own.operator)
            part.append(own)
        parts.append(part)
    return Screening(parts, list(groups.values()), found[0], passed)


def _boxes(captures: Sequence[Capture], passed: Tensor | None) -> tuple[Box, ...]:
    """Return for each entry with a wide surround the box in which to measure its noise.

    A mirror image holds each sample twice, which an estimate takes for weaker noise.
    """
    capture = captures[0]
    boxes: list[Box] = [()] * len(capture)
    if passed is None or len(captures) > 1 or capture.noises or not can_tile(captures):
        return ()
    for place, outside in enumerate(to_numpy(passed.any(1))[0]):
        if WIDE < outside.mean() < 1:
            box = inscribed_box(~outside)
            size = math.prod(span.stop - span.start for span in box)
            boxes[place] = box if size >= max(FEWEST_PIXELS, (~outside).sum() / 2) else ()
    return tuple(boxes)


def _gaps(capture: Capture, found: Screened, passed: Tensor | None) -> Tensor | None:
    """Return the samples whose replacement would mislead, so that they must count as missing.

    No scene blurs to a mirror image, and a mirror image must not be mixed with another capture.
    """
    gaps = found.passed
    if blurred := isinstance(under_masks(capture.operator), Blur):
        # Deblurring would amplify the error of an interpolated line.
        for axis in range(max(gaps.ndim - 2, 2), gaps.ndim):
            gaps = gaps | found.filled.all(axis, keepdim=True)
    if blurred or passed is None:  # A tile that is all fill value has nothing to mislead.
        return gaps & ~(gaps.all(tuple(range(1, gaps.ndim)), True) & (passed is not None))
    return None if passed is found.passed else found.passed & ~passed


def pasted(
    result: Restoration, invalid: Tensor, passed: Tensor | None, original: Tensor | None
) -> Restoration:
    """Show `original` where `passed`, with no variance, on the grid of the result."""
    image, variance, maps = result.image, result.variance, result.maps
    if passed is not None and original is not None:
        passed, original = _on_grid(passed, image), _on_grid(original, image)
        if original.dtype != image.dtype:
            original = cast(original.to(float_type(original.dtype, original.device)), image.dtype)
        image = torch.where(passed, original, image)
        variance = None if variance is None else variance.where(~passed, 0)
    if variance is not None:
        maps = maps | {"invalid": _on_grid(invalid, image).to(variance.dtype)}
    return replace(result, image=image, variance=variance, maps=maps)


def _on_grid(field: Tensor, image: Tensor) -> Tensor:
    """Repeat each sample over the pixels and colours that it stands for."""
    for axis in range(2, field.ndim):
        if (zoom := image.shape[axis] // field.shape[axis]) > 1:
            field = torch.stack([field] * zoom, axis + 1).flatten(axis, axis + 1)
    return field.expand(image.shape)


def _screened(capture: Capture) -> Screened | None:
    """Search as far as the capture's operator and noise allow."""
    operator, given = under_masks(capture.operator), bool(capture.noises) and not capture.estimated
    if isinstance(operator, Identity):
        # Exact data has no noise to measure, and its flat regions help to fill the holes.
        exact = given and not capture.plain and _is_exact(capture)
        asked = not given or any(isinstance(noise, Impulses) for noise in capture.noises)
        search = Search(regions=not exact, defects=asked, impulses=not capture.plain)
    elif isinstance(operator, Blur):
        (kernel,) = to_numpy(operator.kernel.abs())
        blurred = bool(kernel.max() < SHARPEST ** min(kernel.ndim, 2) * kernel.sum())
        search = Search(impulses=True, blurred=blurred, footprint=kernel > kernel.max() / 2)
    elif isinstance(operator, Downsample | Mosaic):
        search = Search(impulses=True, period=2 if isinstance(operator, Mosaic) else 1)
    elif operator.diagonal:  # Gains may differ from one pixel to the next.
        search = Search(regions=False, defects=False)
    else:  # The data need not be a picture.
        return None
    return screening.screen(capture.data, search, capture.operator.measured())


def _is_exact(capture: Capture) -> bool:
    white = all(isinstance(noise, White) for noise in capture.noises)
    return white and not variances(capture.noises, capture.data).any()
