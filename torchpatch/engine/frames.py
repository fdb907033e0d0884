"""Small pictures with white noise, denoised all at once.

For these, the stages' own tensor operations would take longer than the method. This does what they
do, for a whole load of frames in each operation.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpatch import backends
from torchpatch.aggregation.restoration import Restoration, concatenate, map_pictures
from torchpatch.backends.chunks import slices
from torchpatch.backends.devices import move, widen
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import Units, noise_of
from torchpatch.engine.flux import SMALLEST_SIDE, keep_flux
from torchpatch.engine.framing import LARGEST_FRAME, Frames, frame_budget
from torchpatch.engine.method import Method
from torchpatch.engine.problem import NOISE_FLOOR
from torchpatch.engine.stages.solve import check_solutions
from torchpatch.estimation.sources import frames_with_peaks
from torchpatch.observation.layout import cast, float_type
from torchpatch.observation.noise.gaussian import Map, White
from torchpatch.observation.operators.operator import Identity
from torchpatch.reporting import steps


def may_be_frames(pictures: Sequence[Sequence[Capture]], method: Method) -> bool:
    """Return whether these are several small pictures to denoise, for a method that takes such."""
    first = pictures[0][0]
    plain = len(pictures[0]) == 1 and isinstance(first.operator, Identity) and not first.nonnegative
    small = math.prod(first.data.shape[1:]) <= LARGEST_FRAME and method.tile is None
    several = len(pictures) > 1 and not first.data.is_complex()
    return several and plain and small and method.takes_frames(tuple(first.data.shape))


def is_frame(capture: Capture) -> bool:
    """Return whether one of those pictures has white noise."""
    return type(capture.noise) is White


def restore_frames(captures: Sequence[Capture], method: Method, variance: bool) -> Restoration:
    """Return the result as `(pictures, channels, *space)`."""
    data = captures[0].data
    loads = list(slices(len(captures), data[0].numel(), frame_budget(data.device)))
    return concatenate([_restore(captures[load], method, variance) for load in steps(loads)])


def _restore(captures: Sequence[Capture], method: Method, variance: bool) -> Restoration:
    given = torch.stack([capture.data for capture in captures], 1)
    values = given.to(float_type(given.dtype, given.device))
    sigma = move(torch.stack([noise_of(capture).sigma for capture in captures], 1), given.device)
    noise, axes = widen(sigma).square(), tuple(range(2, values.ndim))

    power, centre = torch.var_mean(values, axes, correction=0, keepdim=True)
    power = widen(power).mean(0, keepdim=True).maximum(noise)
    if not power.isfinite().all():  # The squares of huge values overflow.
        power = widen(values).var(axes, correction=0, keepdim=True).mean(0, keepdim=True)
    units = Units(centre, power.where(power > 0, 1).sqrt().to(values.dtype))
    name = backends.choose(method.backend, values, sigma)
    dtype = torch.float32 if name == "fused" else values.dtype
    problem = Frames(
        ((values - centre) / units.scale).to(dtype),
        (noise / widen(units.scale).square()).clamp(min=NOISE_FLOOR).to(dtype),
        backends.load(name),
    )
    solutions = method.solve([problem], [None], variance)
    check_solutions(solutions, [problem], method.name)

    result = _with_settled(units.leave(solutions[0]), values, noise)
    if result.variance is not None and captures[0].estimated:
        shown = sigma.to(values.dtype).expand_as(values)
        result = replace(result, maps=result.maps | {"noise": shown})
    result = map_pictures(result, lambda picture: picture.movedim(1, 0).contiguous())
    if method.keeps_flux:
        result = _with_flux(result, values.movedim(1, 0), sigma.movedim(1, 0))
    noises = tuple(noise_of(capture) for capture in captures)
    return replace(result, image=cast(result.image, given.dtype), noise=noises)


def _with_settled(result: Restoration, values: Tensor, noise: Tensor) -> Restoration:
    """Put back the frames that need no method: the constant ones, and those without noise."""
    axes = tuple(range(2, values.ndim))
    constant = values.amin(axes, keepdim=True) == values.amax(axes, keepdim=True)
    settled = constant.all(0, keepdim=True) | (noise == 0)
    image = values.where(settled, result.image)
    if result.variance is None:
        return Restoration(image)
    of_mean = (noise / values[0, 0].numel()).to(values.dtype)
    maps = {name: picture.where(~settled, 0) for name, picture in result.maps.items()}
    return Restoration(image, of_mean.where(settled, result.variance), maps)


def _with_flux(result: Restoration, values: Tensor, sigma: Tensor) -> Restoration:
    """Apply `keep_flux` to the few frames that may be fields of spots."""
    if min(values.shape[2:]) < SMALLEST_SIDE.get(values.ndim - 2, math.inf):
        return result
    chosen = frames_with_peaks(values.detach(), result.image.detach(), sigma)
    if not chosen:
        return result
    # On the host: the search decides much, and each decision would wait for a GPU.
    given, found = values[chosen].cpu(), map_pictures(result, lambda picture: picture[chosen].cpu())
    parts = []
    for place, (data, level) in enumerate(zip(given, sigma[chosen].cpu(), strict=True)):
        own = map_pictures(found, partial(torch.select, dim=0, index=place))
        kept = keep_flux(own, Capture(data, Identity(), Map(level)), Identity())
        parts.append(map_pictures(kept, lambda picture: picture[None]))
    kept = concatenate(parts)
    places = (torch.tensor(chosen, device=values.device),)

    def put(whole: Tensor, part: Tensor) -> Tensor:
        return whole.index_put(places, part.to(whole))

    image = put(result.image, kept.image)
    if result.variance is None or kept.variance is None:
        return Restoration(image)
    maps = {name: put(picture, kept.maps[name]) for name, picture in result.maps.items()}
    return Restoration(image, put(result.variance, kept.variance), maps)
