"""Keeping the light that was counted. Filters lose some of it where photons are few."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import noise_of
from torchpatch.patches.smoothing import wide_mean

# Light is balanced over three such cells along each axis: wide enough to add no visible noise.
CELL = {1: 256, 2: 16, 3: 6}
DARK = 0.02  # In photons: where there is no light to scale, this much stands in.


def keep_light(image: Tensor, captures: Sequence[Capture]) -> Tensor:
    """Scale a picture smoothly, so that it explains as many photons as were counted near by."""
    models = [noise_of(capture).photons() for capture in captures]
    counted = [(c, m) for c, m in zip(captures, models, strict=True) if m and c.operator.positive]
    if len(counted) < len(captures) or image.is_complex():
        return image
    model = counted[0][1]
    black = min(model.black_level for _, model in counted)
    light = (image - black).clamp(min=0) + DARK * model.gain + model.read_variance**0.5

    missing = explained = torch.zeros_like(image)
    for capture, model in counted:
        values, operator = capture.values(), capture.operator
        weight = torch.ones_like(values) / model.gain
        if capture.ceiling is not None:
            weight = weight * (values < capture.ceiling)
        missing = missing + operator.adjoint(weight * (values - operator(image)))
        explained = explained + operator.adjoint(weight * operator(light))
    side, axes = CELL[image.ndim - 1], tuple(range(1, image.ndim))
    seen = wide_mean(explained, side)
    share = wide_mean(missing, side) / (seen + 1e-6 * seen.amax(axes, keepdim=True) + 1e-30)
    rest = (missing - share * explained).sum(axes, keepdim=True)
    share = share + rest / explained.sum(axes, keepdim=True).clamp(min=1e-30)
    return (image + share * light).maximum(image.clamp(max=black))
