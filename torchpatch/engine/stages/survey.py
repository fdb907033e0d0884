"""Stage 2: what is worked out once for a picture, on a sample of it: noise, units and prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.backends.interface import Shape
from torchpatch.engine import holes, tiling
from torchpatch.engine.capture import Box, Capture
from torchpatch.engine.evidence import Units, noise_of
from torchpatch.engine.method import Method, evidence_of
from torchpatch.engine.stacking import stack
from torchpatch.estimation.named import noise_through, report
from torchpatch.estimation.saturation import find_ceiling
from torchpatch.observation.layout import Layout
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.operators.operator import Identity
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
    # An estimate is hundreds of small decisions, each of which would wait for a GPU.
    return method.estimate_noise(sample.cpu(), space)


def with_estimates(captures: Sequence[Capture], method: Method) -> list[Capture]:
    """Return small, plain captures with a noise model each. The device is waited for once."""
    if captures[0].noise is not None:
        return list(captures)
    space, found = tuple(captures[0].data.shape[1:]), []
    pictures = torch.stack([capture.values().detach() for capture in captures]).cpu()
    for capture, picture in zip(captures, pictures, strict=True):
        report(noise := method.estimate_noise(picture, space))
        noise = _lined_up(noise, capture.data, space)
        found.append(replace(capture, noise=noise, estimated=True))
    return found


def _examine_sample(captures: Sequence[Capture], method: Method) -> Findings:
    space = tuple(captures[0].data.shape[1:])
    if tiling.can_tile(captures):
        captures = [tiling.sample(capture) for capture in captures]
    return examine(captures, space, method)


def examine(sample: Sequence[Capture], space: Shape, method: Method) -> Findings:
    """Return the findings for a scene of extent `space`, from its `tiling.sample`."""
    noises = tuple(capture.noise or _estimate(capture, space, method) for capture in sample)
    blind = sample[0].noise is None or sample[0].estimated
    gather = partial(tiling.gather, space=space)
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
    values = capture.values(torch.nan).detach()
    if isinstance(capture.operator, Identity) and not values.is_complex():
        noise = _estimate_plain(method, space, values)
    else:
        noise = noise_through(capture.operator, values)
    report(noise)
    return _lined_up(noise, values, space)


def _lined_up(noise: Noise, values: Tensor, space: Shape) -> Noise:
    layout = Layout((len(values), *space), len(space), 0, numpy=False)
    return noise.arranged(layout).map_fields(lambda field: move(field[0], values.device))
