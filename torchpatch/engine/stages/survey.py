"""Stage 2: what is worked out once for a picture, on a sample of it: noise, units and prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.chunks import slices
from torchpatch.backends.devices import move
from torchpatch.backends.interface import Shape
from torchpatch.engine import holes, tiling
from torchpatch.engine.capture import Box, Capture
from torchpatch.engine.evidence import Units, noise_of
from torchpatch.engine.framing import LARGEST_FRAME
from torchpatch.engine.method import Method, evidence_of
from torchpatch.engine.stacking import stack
from torchpatch.estimation.noise.named import AT_ONCE, noises_through, report
from torchpatch.estimation.saturation import find_ceiling
from torchpatch.observation.layout import Layout
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.operators.operator import Identity
from torchpatch.ops.sampling import sample_mosaic
from torchpatch.reporting import share, steps

LEARNING_SHARE = 0.7  # Of the progress bar.


@dataclass(frozen=True)
class Findings:
    """What holds for each tile of a scene.

    Attributes:
        noises: Each capture's, given or estimated.
        blind: Whether the first was estimated.
        ceilings: The value at which each capture saturates, if it does and that matters.
        units: One for each part that the noise's layers split the scene into.
        priors: What the method learned from each part.
    """

    noises: tuple[Noise, ...]
    blind: bool
    ceilings: tuple[float | None, ...]
    units: tuple[Units, ...]
    priors: tuple[object, ...]


class Scene(NamedTuple):
    """The surroundings of a hole, in `box`, or else a whole picture."""

    box: Box | None
    findings: Findings


class Surveyed(NamedTuple):
    """A picture's captures with a noise model each, or their mean, and the scenes that need work.

    The result gets `dtype`, and reports `noises`.
    """

    captures: Sequence[Capture]
    scenes: Sequence[Scene]
    dtype: torch.dtype
    noises: tuple[Noise, ...]

    @classmethod
    def whole(cls, captures: Sequence[Capture], findings: Findings) -> "Surveyed":
        """Return a picture that is one scene."""
        each = zip(captures, findings.noises, findings.ceilings, strict=True)
        known = [replace(c, noise=c.noise or noise, ceiling=top) for c, noise, top in each]
        return cls(known, [Scene(None, findings)], captures[0].data.dtype, findings.noises)


def progress_share(method: Method) -> float:
    """Return this stage's share of the work."""
    return LEARNING_SHARE if method.learn else 0.0


def survey(pictures: Sequence[Sequence[Capture]], method: Method) -> list[Surveyed]:
    """Survey each picture alone. Where only holes need work, survey each hole's surroundings."""
    each = steps if method.learn else iter
    surveyed = []
    with share(0, progress_share(method)):
        for captures in each(pictures):
            boxes = holes.hole_boxes(captures)
            if boxes is None:
                surveyed.append(_survey_whole(captures, method))
                continue
            around = ((box, [captures[0].crop(box)]) for box in each(boxes))
            scenes = [Scene(box, _examine_sample(part, method)) for box, part in around]
            surveyed.append(Surveyed(captures, scenes, captures[0].data.dtype, (White(0.0),)))
    return surveyed


def _survey_whole(captures: Sequence[Capture], method: Method) -> Surveyed:
    space = tuple(captures[0].data.shape[1:])
    stacked = stack(captures, partial(_estimate_plain, method, space))
    if stacked is None:
        surveyed = Surveyed.whole(captures, _examine_sample(captures, method))
        return surveyed._replace(noises=tuple(map(noise_of, surveyed.captures)))
    blind = captures[0].noise is None
    if blind:
        report(stacked.noise, f"Estimated noise of the mean of {len(captures)} captures")
    noise = _lined_up(stacked.noise, stacked.mean, space)
    mean = [replace(captures[0], data=stacked.mean, noise=noise)]
    surveyed = Surveyed.whole(mean, replace(_examine_sample(mean, method), blind=blind))
    return surveyed._replace(dtype=captures[0].data.dtype, noises=stacked.each)


def _estimate_plain(method: Method, space: Shape, sample: Tensor) -> Noise:
    return _estimates([Capture(sample, Identity(), None)], space, method)[0]


def with_estimates(
    pictures: Sequence[Sequence[Capture]], method: Method
) -> Sequence[Sequence[Capture]]:
    """Measure the noise of a batch of small pictures at once, ahead of their own surveys."""
    first = pictures[0][0]
    small = first.data[0].numel() <= LARGEST_FRAME
    if len(pictures) == 1 or len(pictures[0]) > 1 or first.noise is not None or not small:
        return pictures
    space, samples = tuple(first.data.shape[1:]), [_sample(picture)[0] for picture in pictures]
    return [
        [replace(capture, noise=_reported(noise, capture.data, space), estimated=True)]
        for (capture,), noise in zip(pictures, _estimates(samples, space, method), strict=True)
    ]


def _sample(captures: Sequence[Capture]) -> Sequence[Capture]:
    return list(map(tiling.sample, captures)) if tiling.can_tile(captures) else captures


def _examine_sample(captures: Sequence[Capture], method: Method) -> Findings:
    return examine(_sample(captures), tuple(captures[0].data.shape[1:]), method)


def examine(sample: Sequence[Capture], space: Shape, method: Method) -> Findings:
    """Return the findings for a scene of extent `space`, from its `tiling.sample`."""
    noises = tuple(capture.noise or _estimate(capture, space, method) for capture in sample)
    blind = sample[0].noise is None or sample[0].estimated
    gather = partial(sample_mosaic, space=space)
    ceilings = tuple(None if c.operator.pointwise else find_ceiling(c.data) for c in sample)
    sample = [
        replace(capture, noise=capture.noise or noise.map_fields(gather), ceiling=ceiling)
        for capture, noise, ceiling in zip(sample, noises, ceilings, strict=True)
    ]
    units, priors = [], []
    cores = method.peel(sample).cores()
    for core in steps(cores) if method.learn else cores:
        evidence = evidence_of(core)
        if evidence.empty:
            raise ValueError("nothing is known: every pixel is missing or has a gain of zero")
        units.append(evidence.units())
        priors.append(method.learn(method.problem(evidence, units[-1])) if method.learn else None)
    return Findings(noises, blind, ceilings, tuple(units), tuple(priors))


def _estimate(capture: Capture, space: Shape, method: Method) -> Noise:
    """Return a sample's noise, with fields that line up with its whole scene."""
    return _reported(_estimates([capture], space, method)[0], capture.data, space)


def _estimates(samples: Sequence[Capture], space: Shape, method: Method) -> list[Noise]:
    """Return the noise of samples from the pictures of one batch."""
    values = torch.stack([sample.values(torch.nan).detach() for sample in samples])
    operators, found = [sample.operator for sample in samples], list[Noise]()
    plain = isinstance(operators[0], Identity) and not values.is_complex()
    if plain:  # An estimate is many small decisions, each of which would wait for a GPU.
        values = values.cpu()
    for load in slices(len(values), values[0].numel(), AT_ONCE):
        if plain:
            found += method.estimate_noises(values[load], space)
        else:
            found += noises_through(operators[load], values[load])
    return found


def _reported(noise: Noise, values: Tensor, space: Shape) -> Noise:
    report(noise)
    return _lined_up(noise, values, space)


def _lined_up(noise: Noise, values: Tensor, space: Shape) -> Noise:
    layout = Layout((len(values), *space), len(space), 0, numpy=False)
    return noise.arranged(layout).map_fields(lambda field: move(field[0], values.device))
