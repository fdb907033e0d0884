"""Stage 2: taking out what is no measurement of the scene, so that no statistic sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.modes import is_tracing
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.capture import Capture
from torchpatch.estimation.validity import screening
from torchpatch.estimation.validity.screening import Screened, Search
from torchpatch.observation.layout import cast, float_type
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.operators.blur import Blur
from torchpatch.observation.operators.operator import Composition, Identity, Operator
from torchpatch.observation.operators.pointwise import Mask
from torchpatch.observation.operators.sampling import Downsample, Mosaic

SHARPEST = 0.25  # A kernel with under this share in one tap spreads a point over five pixels.


@dataclass(frozen=True)
class Screening:
    """Captures whose invalid samples have been replaced, and the way to put those back.

    Attributes:
        captures: What the later stages see.
        invalid: Where the first capture is invalid, in its own shape, or None for nowhere.
        passed: Where the result shows `original`, in the same shape, or None for nowhere.
        original: The first capture's data as it came.
    """

    captures: Sequence[Capture]
    invalid: Tensor | None = None
    passed: Tensor | None = None
    original: Tensor | None = None

    def put_back(self, result: Restoration) -> Restoration:
        """Paste the samples that pass through, and add the map of the invalid ones."""
        if self.invalid is None:
            return result
        return pasted(result, self.invalid, self.passed, self.original)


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


def screen(captures: Sequence[Capture], algorithm: Algorithm) -> Screening:
    """Find and replace each capture's invalid samples."""
    if not algorithm.check or is_tracing():
        return Screening(captures)
    found = [_screened(capture) for capture in captures]
    if not any(found):
        return Screening(captures)
    shared = None  # A sample passes through only if no capture shows the scene there.
    if all(one and one.data.shape == captures[0].data.shape for one in found):
        shared = reduce(torch.logical_and, (one.passed for one in found if one))
    cleaned = []
    for capture, one in zip(captures, found, strict=True):
        operator = capture.operator
        if one and len(captures) > 1:
            known = ~one.passed if shared is None else ~one.passed | shared
            operator = operator if known.all() else Mask(known) @ operator
        cleaned.append(replace(capture, data=one.data, operator=operator) if one else capture)
    if not (first := found[0]):
        return Screening(cleaned)
    return Screening(cleaned, first.passed | first.filled, shared, first.original)


def _screened(capture: Capture) -> Screened | None:
    operator, given = _unmasked(capture.operator), bool(capture.noises) and not capture.estimated
    if isinstance(operator, Identity):
        # Exact data has no noise to measure, and its flat regions help to fill the holes.
        exact = given and all(_is_zero(noise) for noise in capture.noises)
        search = Search(regions=not exact, defects=not given, impulses=not capture.plain)
    elif isinstance(operator, Blur):
        search = Search(impulses=True, blurred=_hides_spots(operator))
    elif isinstance(operator, Downsample | Mosaic):
        search = Search(impulses=True, period=2 if isinstance(operator, Mosaic) else 1)
    elif operator.diagonal:  # Gains may differ from one pixel to the next.
        search = Search(regions=False, defects=False)
    else:  # The data need not be a picture.
        return None
    return screening.screen(capture.data, search, capture.operator.measured())


def _unmasked(operator: Operator) -> Operator:
    while isinstance(operator, Composition) and isinstance(operator.outer, Mask):
        operator = operator.inner
    return Identity() if isinstance(operator, Mask) else operator


def _is_zero(noise: object) -> bool:
    return isinstance(noise, White) and isinstance(noise.sigma, float) and noise.sigma == 0


def _hides_spots(blur: Blur) -> bool:
    """Return whether the blur spreads a point too widely to pass for a defect."""
    kernel = blur.kernel.detach().abs()
    return bool(kernel.max() < SHARPEST * kernel.sum())
