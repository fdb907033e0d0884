"""Stage 2: what is worked out once for a picture, on a sample of it: noise, units and prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch

from torchpatch.backends.devices import move
from torchpatch.backends.interface import Shape
from torchpatch.engine import holes, tiling
from torchpatch.engine.capture import Box, Capture
from torchpatch.engine.evidence import Units
from torchpatch.engine.method import Method, evidence_of
from torchpatch.estimation.named import noise_through, report
from torchpatch.observation.layout import Layout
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
        units: One for each part that the noise's layers split the scene into.
        priors: What the method learned from each part.
    """

    noises: tuple[Noise, ...]
    blind: bool
    units: tuple[Units, ...]
    priors: tuple[object, ...]


class Scene(NamedTuple):
    """The surroundings of a hole, in `box`, or else a whole picture."""

    box: Box | None
    findings: Findings


class Surveyed(NamedTuple):
    """A picture's captures, all with a noise model, and the scenes that need work."""

    captures: Sequence[Capture]
    scenes: Sequence[Scene]

    @classmethod
    def whole(cls, captures: Sequence[Capture], findings: Findings) -> "Surveyed":
        """Return a picture that is one scene."""
        pairs = zip(captures, findings.noises, strict=True)
        return cls(
            [replace(c, noise=c.noise or noise) for c, noise in pairs], [Scene(None, findings)]
        )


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
                surveyed.append(Surveyed.whole(captures, _examine_sample(captures, method)))
                continue
            around = ((box, [captures[0].crop(box)]) for box in each(boxes))
            scenes = [Scene(box, _examine_sample(part, method)) for box, part in around]
            surveyed.append(Surveyed(captures, scenes))
    return surveyed


def _examine_sample(captures: Sequence[Capture], method: Method) -> Findings:
    space = tuple(captures[0].data.shape[1:])
    if tiling.can_tile(captures):
        captures = [tiling.sample(capture) for capture in captures]
    return examine(captures, space, method)


def examine(sample: Sequence[Capture], space: Shape, method: Method) -> Findings:
    """Return the findings for a scene of extent `space`, from its `tiling.sample`."""
    noises = tuple(capture.noise or _estimate(capture, space, method) for capture in sample)
    blind, gather = sample[0].noise is None, partial(tiling.gather, space=space)
    sample = [
        replace(capture, noise=capture.noise or noise.map_fields(gather))
        for capture, noise in zip(sample, noises, strict=True)
    ]
    units, priors = [], []
    cores = method.peel(sample).cores()
    for core in steps(cores) if method.learn else cores:
        evidence = evidence_of(core)
        if evidence.empty:
            raise ValueError("nothing is known: every pixel is missing or has a gain of zero")
        units.append(evidence.units())
        priors.append(method.learn(method.problem(evidence, units[-1])) if method.learn else None)
    return Findings(noises, blind, tuple(units), tuple(priors))


def _estimate(capture: Capture, space: Shape, method: Method) -> Noise:
    """Return a sample's noise, with fields that line up with its whole scene."""
    values = capture.values(torch.nan).detach()
    if isinstance(capture.operator, Identity) and not values.is_complex():
        noise = method.estimate_noise(values, space)
    else:
        noise = noise_through(capture.operator, values)
    report(noise)
    layout = Layout((len(values), *space), len(space), 0, numpy=False)
    return noise.arranged(layout).map_fields(lambda field: move(field[0], values.device))
