"""What an `Observation` makes of a deepinv physics: its operator, its noise and its data's axes.

Masks and circular blurs have solvers of their own, which are better and faster than the general
one. They are recognised by probing, so a subclass or a lambda counts for what it does.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpatch.observation.layout import Layout, as_tensor, float_type
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.operators.blur import Blur
from torchpatch.observation.operators.operator import Identity, Operator
from torchpatch.observation.operators.physics import Physics, agree, folded, is_deepinv, random_like
from torchpatch.observation.operators.pointwise import Gain, Mask

NEGLIGIBLE = 1e-5  # Of a kernel's peak. An FFT's rounding leaves less around the kernel.
# What a physics raises for a shape or a dtype that it was not made for.
_REFUSALS = (RuntimeError, ValueError, IndexError, AssertionError, TypeError)


class Described(NamedTuple):
    """The fields of an `Observation`. Its data has as many axes as the pictures."""

    data: Any
    operator: Operator
    ndim: int


def described(physics: Any, data: Any, ndim: int | None, channel_axis: int | None) -> Described:
    """Return the operator that does what a physics does to the pictures behind `data`."""
    operator = Physics(physics)
    if not hasattr(data, "shape"):
        raise TypeError(f"the data must be a tensor or NumPy array, got {type(data).__name__}")
    zeros, pictures = _batches(operator, data, ndim, channel_axis)
    if pictures.ndim != zeros.ndim:
        operator.unfolded, shape = zeros.shape[1:], folded(zeros.shape, pictures.ndim)
        zeros = zeros.reshape(shape)
    if zeros.shape != Layout(tuple(data.shape), pictures.ndim - 2, channel_axis, False).batch_shape:
        data = data.reshape(zeros.shape)
    operator.exact_adjoint(zeros)
    probe = random_like(pictures, 0)
    response = operator.measure(probe)
    if len(probe) > 1 and not _is_shared(operator, probe, response):
        operator.for_each_of(probe)
    # Fields line up with the data as it is given, and probes see the channels before space.
    if operator.learns or channel_axis not in (None, len(data.shape) - pictures.ndim + 1):
        return Described(data, operator, pictures.ndim - 2)
    return Described(data, _simplest(operator, probe, response), pictures.ndim - 2)


@torch.no_grad()
def _batches(
    operator: Physics, data: Any, ndim: int | None, channel_axis: int | None
) -> tuple[Tensor, Tensor]:
    """Return zeros like the data, as the physics takes it, and like the pictures behind that."""
    shapes, axes = [tuple(data.shape)], (ndim or 2) + 2
    if len(data.shape) < axes or channel_axis is not None:  # It may be one picture, not a batch.
        own = max(axes, len(data.shape)) - 2
        shapes.insert(0, Layout(shapes[0], own, channel_axis, False).batch_shape)
    like, reason = data if isinstance(data, Tensor) else as_tensor(data[:0], "the data"), ""
    dtype = float_type(like.dtype, like.device)
    for precision in dict.fromkeys([operator.dtype, dtype.to_real()]):
        operator.dtype = precision  # A physics that is made of lambdas does not show its own.
        for shape in shapes:
            zeros = torch.zeros(shape, dtype=dtype, device=like.device)
            try:
                pictures = operator.back_project(zeros)
                found = tuple(operator.measure(pictures).shape)
            except _REFUSALS as error:
                reason = str(error).partition("\n")[0]
                continue
            if found == shape and pictures.ndim - 2 in ([ndim] if ndim else [1, 2, 3]):
                return zeros, pictures
            reason = f"it turns pictures of {tuple(pictures.shape)} into {found}"
    wanted = f" with ndim={ndim}" if ndim else ""
    raise ValueError(f"{operator!r} does not fit data of {tuple(data.shape)}{wanted}: {reason}")


def _is_shared(operator: Physics, probe: Tensor, response: Tensor) -> bool:
    """Return whether the physics measures each picture alike, wherever it lies in a batch."""
    try:
        alone = operator.measure(probe[:1])
        return agree(alone, response[:1]) and agree(
            operator.measure(probe.roll(1, 0)), response.roll(1, 0)
        )
    except _REFUSALS:
        return False


def _simplest(operator: Physics, probe: Tensor, response: Tensor) -> Operator:
    """Return the package's own operator that gives this response, or else the physics."""
    if response.shape == probe.shape and not (probe.is_complex() or response.is_complex()):
        gain = operator.measure(torch.ones_like(probe))
        if agree(gain * probe, response):
            if (gain == 1).all():
                return Identity()
            return Mask(_shared(gain == 1)) if ((gain == 0) | (gain == 1)).all() else Gain(gain)
        if (blur := _as_blur(operator, probe)) and agree(blur(probe), response):
            return blur
    # Zeros where nothing was sampled, as in k-space, would pass for data without noise.
    seen = (response != 0) | (operator.measure(random_like(probe, 1)) != 0)
    return operator if seen.all() else Mask(_shared(seen)) @ operator


def _shared(mask: Tensor) -> Tensor:
    """Keep one copy of what all pictures, or all channels, have in common."""
    for axis in (0, 1):
        mask = first if (mask == (first := mask.narrow(axis, 0, 1))).all() else mask
    return mask


def _as_blur(operator: Physics, like: Tensor) -> Blur | None:
    """Return the circular blur that has the same response to an impulse."""
    impulse, centre = torch.zeros_like(like), [length // 2 for length in like.shape[2:]]
    impulse.movedim((0, 1), (-2, -1))[tuple(centre)] = 1
    kernel = operator.measure(impulse)[0, 0]
    places = (kernel.abs() > NEGLIGIBLE * kernel.abs().max()).nonzero()
    if not len(places):
        return None
    reach = (places - places.new_tensor(centre)).abs().amax(0).tolist()
    box = tuple(slice(c - r, c + r + 1) for c, r in zip(centre, reach, strict=True))
    return Blur(kernel[box], "circular")


def noise_of(physics: Any) -> Noise | None:
    """Return a physics' noise model, or None if the noise is to be measured.

    That includes `ZeroNoise`, which is deepinv's default, also for real and noisy data.
    """
    model = physics.noise_model
    if is_deepinv(model, "GaussianNoise"):
        sigma = model.sigma.flatten()
        return White(sigma if len(sigma) > 1 or sigma.requires_grad else float(sigma))
    if not (is_deepinv(model, "PoissonNoise") or is_deepinv(model, "PoissonGaussianNoise")):
        return None
    if not getattr(model, "normalize", True):
        raise ValueError(
            "PoissonNoise(normalize=False) gives counts, which are not in the picture's units: "
            "pass the data times the gain, and noise=tp.noise.PoissonGaussian(gain)"
        )
    gain, sigma = model.gain, getattr(model, "sigma", torch.zeros(()))
    if gain.numel() > 1 or sigma.numel() > 1:
        return None
    return PoissonGaussian(float(gain), float(sigma) ** 2)
