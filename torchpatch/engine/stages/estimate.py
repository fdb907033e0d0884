"""Stage 2: what was not given, from a sample of each picture: its noise and saturation level."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.chunks import slices
from torchpatch.backends.interface import Shape
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.capture import Capture, can_tile, sampled
from torchpatch.engine.evidence import check_same_picture
from torchpatch.estimation.noise.batching import values_at_once
from torchpatch.estimation.noise.captures import capture_weights, noise_of_mean
from torchpatch.estimation.noise.named import report
from torchpatch.estimation.noise.sequences import of_sequence
from torchpatch.estimation.noise.stacks import pooled
from torchpatch.estimation.noise.through import noises_through
from torchpatch.estimation.saturation import saturation_levels
from torchpatch.observation.fields import of_picture
from torchpatch.observation.layout import Layout
from torchpatch.observation.noise.batch import PerPicture
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.means import mean_of
from torchpatch.observation.noise.model import Noise
from torchpatch.ops.batches import per_entry


class Estimated(NamedTuple):
    """Captures with all their constants, and the noise of each picture in each observation."""

    captures: Sequence[Capture]
    noises: tuple[Noise, ...]


def estimate(
    captures: Sequence[Capture], algorithm: Algorithm, space: Shape | None = None
) -> Estimated:
    """Complete the captures. They may themselves be samples of pictures of extent `space`."""
    if len(captures) > 1 and (mean := _mean(captures, algorithm)):
        return mean
    complete = []
    for capture in captures:
        if not capture.noises or not (capture.operator.pointwise or capture.ceilings):
            sample = sampled([capture])[0] if can_tile(captures) else capture
            capture = _completed(capture, sample, space or capture.space, algorithm)
        complete.append(capture)
    by_picture = zip(*(capture.noises for capture in complete), strict=True)
    return Estimated(complete, tuple(noise for own in by_picture for noise in own))


def _completed(capture: Capture, sample: Capture, space: Shape, algorithm: Algorithm) -> Capture:
    if not capture.operator.pointwise:
        capture = replace(capture, ceilings=tuple(saturation_levels(sample.data).tolist()))
    if capture.noises:
        return capture
    if any(capture.boxes):
        crops = [
            capture.cropped([n], [box or (slice(None),)]) for n, box in enumerate(capture.boxes)
        ]
        own_noises = [estimate([crop], algorithm).noises[0] for crop in crops]
        return replace(capture, noises=lined_up(own_noises, capture.data, space), estimated=True)
    noises, budget = list[Noise](), values_at_once(sample.data)
    for part in slices(len(sample), math.prod(sample.data.shape[1:]), budget):
        own = sample[list(range(part.start, part.stop))]
        values = own.values(torch.nan).detach()
        if own.plain:
            noises += algorithm._estimate_noises(values, space)
        else:
            each = [own.operator.map_fields(partial(of_picture, index=n)) for n in range(len(own))]
            noises += noises_through(each, values)
    shared: Sequence[Noise]
    if capture.in_time:
        shared = of_sequence(noises, sample.values().detach(), space)
    else:
        shared = pooled(noises, sample.data)
        report(PerPicture(shared) if len(shared) > 1 else shared[0])
    return replace(capture, noises=lined_up(shared, capture.data, space), estimated=True)


def lined_up(noises: Sequence[Noise], data: Tensor, space: Shape) -> tuple[Noise, ...]:
    """Give estimated models the fields that line up with whole pictures."""
    layout = Layout((data.shape[1], *space), len(space), 0, numpy=False)
    return tuple(noise.arranged(layout).for_picture(0) for noise in noises)


def _mean(captures: Sequence[Capture], algorithm: Algorithm) -> Estimated | None:
    """Replace plain captures by their weighted mean, so that all that denoising knows applies.

    None means that they need more than one weight each.
    """
    first, given = captures[0], sum(bool(capture.noises) for capture in captures)
    if not all(capture.plain for capture in captures) or 0 < given < len(captures):
        return None
    check_same_picture([capture.data for capture in captures])
    if given and all(isinstance(noise, White) for c in captures for noise in c.noises):
        return None
    weights, noises, each = [], [], list[Noise]()
    for index, samples in enumerate(
        zip(*(c.values().detach() for c in sampled(captures)), strict=True)
    ):
        if given:
            models = [capture.noises[index] for capture in captures]
            if not (found := mean_of(models, float(samples[0].mean()))):
                return None
            own, noise = found
        else:
            own = capture_weights(samples)
            noise = noise_of_mean(
                samples, own, lambda one: algorithm._estimate_noises(one[None], first.space)[0]
            )
            models = [White(float(noise.sigma) / max(weight, 1e-12) ** 0.5) for weight in own]
            report(noise, f"Estimated noise of the mean of {len(captures)} captures")
        weights.append(own)
        noises.append(noise)
        each += models
    mean = torch.zeros_like(first.values())
    for shares, capture in zip(zip(*weights, strict=True), captures, strict=True):
        mean = mean + per_entry(shares, mean) * capture.values().to(mean.dtype)
    of_mean = lined_up(noises, mean, first.space)
    return Estimated([replace(first, data=mean, noises=of_mean, estimated=not given)], tuple(each))
