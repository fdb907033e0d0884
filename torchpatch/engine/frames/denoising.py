"""From a batch's captures to standard units, through the method, and back."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchpatch import backends
from torchpatch.aggregation.restoration import Restoration, concatenate, map_pictures
from torchpatch.backends.chunks import slices
from torchpatch.backends.devices import spread_and_mean, widen
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import Units, noise_of
from torchpatch.engine.flux import keep_flux_of_frames
from torchpatch.engine.frames.finishing import with_light, with_tones
from torchpatch.engine.frames.noises import core_of, kind_of, layer_of, variances
from torchpatch.engine.framing import LARGEST_FRAME, Frames, frame_budget
from torchpatch.engine.method import Method
from torchpatch.engine.problem import NOISE_FLOOR
from torchpatch.engine.stages.solve import check_solutions
from torchpatch.observation.layout import cast, float_type
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.measured import has_coarse_colour
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.tones import Stabilised
from torchpatch.observation.operators.operator import Identity
from torchpatch.ops.batches import picked, places_by_key
from torchpatch.ops.sampling import sample_positions
from torchpatch.reporting import share, steps


def may_be_frames(pictures: Sequence[Sequence[Capture]], method: Method) -> bool:
    """Return whether these are several small pictures to denoise, for a method that takes such."""
    first = pictures[0][0]
    plain = len(pictures[0]) == 1 and isinstance(first.operator, Identity) and not first.nonnegative
    small = math.prod(first.data.shape[1:]) <= LARGEST_FRAME and method.tile is None
    # A long strip's units come from a sample of it.
    small &= all(len(spans) == 1 for spans in sample_positions(first.data.shape[1:]))
    several = len(pictures) > 1 and not first.data.is_complex()
    return several and plain and small and method.takes_frames(tuple(first.data.shape))


def is_frame(capture: Capture, method: Method) -> bool:
    """Return whether one of those has white or photon noise, or measured noise that is followed."""
    kind = kind_of(core_of(noise_of(capture)))
    return kind is White or (kind is not None and method.correlated)


def restore_frames(captures: Sequence[Capture], method: Method, variance: bool) -> Restoration:
    """Return the result as `(pictures, channels, *space)`."""
    data = captures[0].data
    loads = list(slices(len(captures), data[0].numel(), frame_budget(data.device)))
    return concatenate([_restore(captures[load], method, variance) for load in steps(loads)])


def _restore(captures: Sequence[Capture], method: Method, variance: bool) -> Restoration:
    given = torch.stack([capture.data for capture in captures])
    values = given.to(float_type(given.dtype, given.device))
    noises = tuple(map(noise_of, captures))
    cores, inside = list(map(core_of, noises)), _inside(noises, values)

    def of_one_kind(_: Hashable, places: list[int]) -> Restoration:
        return _denoised(picked(inside, places), [cores[n] for n in places], method, variance)

    result = with_tones(in_groups(list(map(kind_of, cores)), of_one_kind), noises, values)
    if method.keeps_flux:
        result = keep_flux_of_frames(result, values, variances(noises, result.image))
    result = with_light(result, captures, values)
    if result.variance is not None and captures[0].estimated:
        shown = variances(noises, values).sqrt().to(values.dtype).expand_as(values)
        result = replace(result, maps=result.maps | {"noise": shown.contiguous()})
    return replace(result, image=cast(result.image, given.dtype), noise=noises)


def in_groups(
    keys: Sequence[Hashable], restore: Callable[[Hashable, list[int]], Restoration]
) -> Restoration:
    """Restore the pictures that share a key together, and return all in their own order."""
    parts, done = [], list[int]()
    for key, places in places_by_key(keys).items():
        with share(len(done) / len(keys), len(done + places) / len(keys)):
            parts.append(restore(key, places))
        done += places
    if len(parts) == 1:
        return parts[0]
    joined, order = concatenate(parts), sorted(range(len(done)), key=done.__getitem__)
    noises = tuple(joined.noise[index] for index in order) if joined.noise else ()
    return replace(map_pictures(joined, lambda picture: picture[order]), noise=noises)


def _inside(noises: Sequence[Noise], values: Tensor) -> Tensor:
    """Return the frames as the method sees them."""
    layers = list(map(layer_of, noises))
    if not any(isinstance(layer, Stabilised) for layer in layers):
        return values
    pairs = zip(layers, values, strict=True)
    return torch.stack([layer.split(frame)[0].data if layer else frame for layer, frame in pairs])


def _denoised(
    values: Tensor, noises: Sequence[Noise], method: Method, variance: bool
) -> Restoration:
    noise, axes = variances(noises, values).transpose(0, 1), tuple(range(2, values.ndim))
    values = values.transpose(0, 1).contiguous()
    spread, centre = spread_and_mean(values, axes)
    power = widen(spread).square().mean(0, keepdim=True).maximum(noise.mean(axes, keepdim=True))
    units = Units(centre, power.where(power > 0, 1).sqrt().to(values.dtype))
    name = backends.choose(method.backend, values, noise)
    dtype = torch.float32 if name == "fused" else values.dtype
    data = ((values - centre) / units.scale).to(dtype)
    octaves = [found for model in noises if (found := model.octaves()) is not None]
    problem = Frames(
        data,
        (noise / widen(units.scale).square()).clamp(min=NOISE_FLOOR).to(dtype),
        backends.load(name),
        octaves=torch.stack(octaves, 1).to(data) if octaves else None,
        coarse_colour=bool(octaves) and has_coarse_colour(octaves[0]),
    )
    solutions = method.solve([problem], [None], variance)
    check_solutions(solutions, [problem], method.name)
    result = _with_settled(units.leave(solutions[0]), values, noise)
    return map_pictures(result, lambda picture: picture.transpose(0, 1).contiguous())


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
