"""Keeping light that a solution lacks: some of the photons if they are few, and what saturated."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, with_more_variance
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import noise_of
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.operators.operator import Operator
from torchpatch.ops.filters import wide_mean

# Light is balanced over three such cells along each axis: wide enough to add no visible noise.
CELL = {1: 256, 2: 16, 3: 6}
DARK = 0.02  # In photons: where there is no light to scale, this much stands in.
LIGHT_ROUNDS = 40
SPILL = 2.0  # The weight of light that a rise puts into samples that did not saturate.
HIDDEN = (0.88, 0.99)  # Between these shares of its light in saturated samples, a pixel may rise.


def keep_light(image: Tensor, captures: Sequence[Capture]) -> Tensor:
    """Scale a picture smoothly, so that it explains as many photons as were counted near by."""
    models = [noise_of(capture).photons() for capture in captures]
    counted = [(c, m) for c, m in zip(captures, models, strict=True) if m and c.operator.positive]
    if len(counted) < len(captures) or image.is_complex():
        return image
    model = counted[0][1]
    black = min(model.black_level for _, model in counted)
    light = (image - black).clamp(min=0) + _least_light(model)

    missing = explained = torch.zeros_like(image)
    for capture, model in counted:
        values, operator = capture.values(), capture.operator
        weight = capture.trusted().to(values.dtype) / model.gain
        missing = missing + operator.adjoint(weight * (values - operator(image)))
        explained = explained + operator.adjoint(weight * operator(light))
    return _scaled(image, light, missing, explained).maximum(image.clamp(max=black))


def keep_light_of_frames(images: Tensor, data: Tensor, models: Sequence[PoissonGaussian]) -> Tensor:
    """Do as `keep_light` does, for a batch of pictures that were seen as they are."""
    rows = images.new_tensor([[m.black_level, _least_light(m), m.gain] for m in models])
    black, least, gain = rows.T[(..., *[None] * images[0].ndim)]
    light = (images - black).clamp(min=0) + least
    planes = [part.flatten(0, 1) for part in (images, light, (data - images) / gain, light / gain)]
    return _scaled(*planes).view_as(images).maximum(images.minimum(black))


def _least_light(model: PoissonGaussian) -> float:
    return DARK * model.gain + model.read_variance**0.5


def _scaled(image: Tensor, light: Tensor, missing: Tensor, explained: Tensor) -> Tensor:
    """Add to each channel the share of its light that the photons near by are `missing`."""
    side, axes = CELL[image.ndim - 1], tuple(range(1, image.ndim))
    seen = wide_mean(explained, side, len(axes))
    share = wide_mean(missing, side, len(axes)) / (
        seen + 1e-6 * seen.amax(axes, keepdim=True) + 1e-30
    )
    rest = (missing - share * explained).sum(axes, keepdim=True)
    share = share + rest / explained.sum(axes, keepdim=True).clamp(min=1e-30)
    return image + share * light


def with_lights(
    result: Restoration, operator: Operator, data: Tensor, clipped: Tensor
) -> Restoration:
    """Raise the pixels that only saturated samples see, until those get at least their value.

    The solution left such samples out. Held to them, it would ring: no prior expects a lamp.
    """
    image, at_top = result.image, clipped.to(result.image.dtype)
    seen = operator.adjoint(torch.ones_like(at_top))
    share = operator.adjoint(at_top) / seen.clamp(min=0.05 * seen.amax())
    free = ((share - HIDDEN[0]) / (HIDDEN[1] - HIDDEN[0])).clamp(0, 1)
    # Dividing by what a rise of all free pixels gives makes a step that cannot overshoot.
    reach = operator.adjoint(operator(free)).clamp(min=1e-4)
    short, added = (data - operator(image)) * at_top, torch.zeros_like(image)
    for _ in range(LIGHT_ROUNDS):
        gained = operator(added)
        wanted = (short - gained).clamp(min=0).where(clipped, -SPILL * gained)
        added = (added + free * operator.adjoint(wanted) / reach).clamp(min=0)
    image = image + added
    if result.variance is None:
        return Restoration(image)
    return with_more_variance(result, image, added.square())  # It may be far more.
