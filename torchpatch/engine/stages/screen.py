"""Before the estimates: taking out what is no measurement of the scene."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, in_order
from torchpatch.backends.modes import is_tracing
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.capture import Capture
from torchpatch.estimation.validity import screening
from torchpatch.estimation.validity.screening import Screened, Search
from torchpatch.observation.layout import cast, float_type
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.impulses import Impulses
from torchpatch.observation.operators.blur import Blur
from torchpatch.observation.operators.operator import Composition, Identity, Operator
from torchpatch.observation.operators.pointwise import Mask
from torchpatch.observation.operators.sampling import Downsample, Mosaic
from torchpatch.ops.batches import picked, places_by_key
from torchpatch.reporting import steps

SHARPEST = 0.25  # A kernel with under this share in one tap spreads a point over five pixels.


Restore = Callable[[Sequence[Capture]], Restoration]


def on_valid_data(
    captures: Sequence[Capture], algorithm: Algorithm, restore: Restore
) -> Restoration:
    """Restore captures without their invalid samples, and put back those that pass through."""
    found = [screened(capture, algorithm) for capture in captures]
    if not any(found):
        return restore(captures)
    shared = None  # A sample passes through only if no capture shows the scene there.
    if all(one and one.data.shape == captures[0].data.shape for one in found):
        shared = reduce(torch.logical_and, (one.passed for one in found if one))
    cleaned = [replace(c, data=one.data) if one else c for c, one in zip(captures, found, strict=True)]
    gaps = [_gaps(capture, one, shared) for capture, one in zip(captures, found, strict=True)]
    result = _by_gaps(cleaned, gaps, restore)
    if not (first := found[0]):
        return result
    invalid = first.passed | first.filled
    each = zip(result.diagnostics, invalid.flatten(1).float().mean(1).tolist(), strict=False)
    result = replace(result, diagnostics=tuple(replace(one, invalid=share) for one, share in each))
    return pasted(result, invalid, shared, first.original)


def _gaps(capture: Capture, found: Screened | None, shared: Tensor | None) -> Tensor | None:
    """Return the samples whose replacement would mislead, so that they must count as missing."""
    if not found:
        return None
    if isinstance(_unmasked(capture.operator), Blur):  # No scene blurs to a mirror image.
        return found.passed
    return found.passed if shared is None else None if shared is found.passed else found.passed & ~shared


def _by_gaps(
    captures: Sequence[Capture], gaps: Sequence[Tensor | None], restore: Restore
) -> Restoration:
    """Restore the entries that need a mask apart, so that the others get what they would alone."""
    none = [False] * len(captures[0])
    flags = [none if one is None else one.flatten(1).any(1).tolist() for one in gaps]
    groups, parts = places_by_key(list(zip(*flags, strict=True))), []
    for masked, places in steps(list(groups.items())):
        own = [capture[places] for capture in captures]
        for index, gap in enumerate(gaps):
            if masked[index] and gap is not None:
                operator = Mask(~picked(gap, places)) @ own[index].operator
                own[index] = replace(own[index], operator=operator)
        parts.append(restore(own))
    if len(parts) == 1:
        return parts[0]
    result, sources = in_order(parts, list(groups.values())), sum(groups.values(), [])
    order, each = sorted(range(len(sources)), key=sources.__getitem__), len(captures)
    noises, diagnostics = (sum((getattr(p, f) for p in parts), ()) for f in ("noise", "diagnostics"))
    return replace(
        result,
        noise=tuple(noises[each * n + k] for n in order for k in range(each)),
        diagnostics=tuple(diagnostics[n] for n in order),
    )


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


def screened(capture: Capture, algorithm: Algorithm) -> Screened | None:
    """Find and replace a capture's invalid samples, as far as its operator and noise allow."""
    if not algorithm.check or is_tracing():
        return None
    operator, given = _unmasked(capture.operator), bool(capture.noises) and not capture.estimated
    if isinstance(operator, Identity):
        # Exact data has no noise to measure, and its flat regions help to fill the holes.
        exact = given and all(_is_zero(noise) for noise in capture.noises)
        asked = not given or any(isinstance(noise, Impulses) for noise in capture.noises)
        search = Search(regions=not exact, defects=asked, impulses=not capture.plain)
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
