"""Unlike captures: the weakest must not spoil what the others give without it.

One more capture can turn denoising into an inverse problem, or inpainting into denoising. A method
is then on another path, which may lose more than a weak capture adds. So the others are also
restored without it. That result, the anchor, gives way to the joint one where the weak capture
lowers the error that a smooth Gaussian prior expects.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import PixelEvidence, Units, rescale
from torchpatch.engine.method import Method, evidence_of
from torchpatch.engine.mixing import MixedEvidence
from torchpatch.engine.problem import Task
from torchpatch.engine.stages.solve import Solved
from torchpatch.engine.system import LinearSystem, Source
from torchpatch.observation.layout import float_type
from torchpatch.observation.operators.operator import Identity, Operator
from torchpatch.ops.conjugate_gradients import conjugate_gradients
from torchpatch.ops.filters import box_mean, laplacian
from torchpatch.reporting import progress

# Chosen on train_cc0.
ALIKE = 4.0  # Captures with one kind of operator go together, up to this ratio of noise variances.
CLEAR_GAIN = 1.0  # In dB: an expected gain that no change of path outweighs.
ROUGHNESS, LEVEL_SHARE = 0.6, 0.04  # The prior's slopes over the result's; its hold on the level.
NEARLY_ALL = 0.95  # With this mean share for the joint result, an anchor is not worth its time.
BOX_SIDE = {1: 255, 2: 21, 3: 9}
ROUNDS, TOLERANCE = 80, 0.02


class _Choice(NamedTuple):
    """The captures of the anchor, and the joint result's share in each pixel."""

    kept: list[int]
    share: Tensor


def anchored(
    solved: Solved, method: Method, restore: Callable[[list[list[Capture]]], Restoration]
) -> Solved:
    """Return a piece's solution, held to what `restore` makes of its stronger captures."""
    (piece, peeled, (posed, *_)), joint = solved.standardised, solved.solutions[0]
    if joint is None or all(isinstance(c.operator, Identity) for c in peeled.captures):
        return solved
    evidence, units = posed.evidence, posed.units
    if not isinstance(evidence, MixedEvidence):  # Equations need one scale for all channels.
        evidence, units = MixedEvidence(peeled.captures), Units(units.centre, units.scale.mean())
    choice = None if evidence.complex else _choose(evidence, units, joint.image, method)
    if choice is None:
        return solved
    captures = piece.captures()
    with progress(lambda _: None):
        alone = restore([[_as_floats(captures[index]) for index in choice.kept]])
    alone = _standard(map_pictures(alone, lambda batch: batch[0]), posed.units)

    def blend(own: Tensor | None, other: Tensor) -> Tensor:
        """The canvas's margin stays the joint result's."""
        if own is None:
            return other
        inner = evidence.crop(other)
        return (
            other
            - evidence.crop.adjoint(inner)
            + evidence.crop.adjoint(own.to(other).lerp(inner, choice.share))
        )

    image = blend(alone.image, joint.image)
    variance = None if joint.variance is None else blend(alone.variance, joint.variance)
    maps = {name: blend(alone.maps.get(name), picture) for name, picture in joint.maps.items()}
    return solved._replace(solutions=[replace(joint, image=image, variance=variance, maps=maps)])


def _as_floats(capture: Capture) -> Capture:
    """Keep the anchor from being rounded to the data's integers."""
    data = capture.data
    return replace(capture, data=data.to(float_type(data.dtype, data.device)))


def _standard(result: Restoration, units: Units) -> Restoration:
    image = (result.image - units.centre) / units.scale
    return rescale(replace(result, image=image), 1 / units.scale)


@torch.no_grad()
def _choose(evidence: MixedEvidence, units: Units, joint: Tensor, method: Method) -> _Choice | None:
    """Leave out the kind of capture that is missed least. None means that all are needed."""
    captures, sources = evidence.captures, evidence.sources(units, joint.dtype)
    rests = [[i for i in range(len(sources)) if i not in k] for k in _kinds(captures, sources)]
    rests = [rest for rest in rests if _can_anchor(captures, rest, method)]
    if not rests:
        return None
    stiffness = 1 / (ROUGHNESS * (joint * laplacian(joint, joint.ndim - 1)).mean()).clamp(min=1e-6)

    def error(indices: Sequence[int]) -> Tensor:
        return _expected_error([sources[i] for i in indices], stiffness, evidence.crop)

    kept, without = min(((rest, error(rest)) for rest in rests), key=lambda pair: pair[1].mean())
    gain = 10 * (without / error(range(len(sources)))).log10()
    share = (gain / CLEAR_GAIN).clamp(0, 1)
    return None if share.mean() > NEARLY_ALL else _Choice(kept, share)


def _kinds(captures: Sequence[Capture], sources: Sequence[Source]) -> list[list[int]]:
    """Group the captures that a method treats together as it would one of them."""
    precisions = [float(source.weight.mean()) for source in sources]
    kinds: list[list[int]] = []
    for index in sorted(range(len(captures)), key=precisions.__getitem__):
        for kind in kinds:
            same = type(captures[kind[0]].operator) is type(captures[index].operator)
            if same and precisions[index] <= ALIKE * precisions[kind[0]]:
                kind.append(index)
                break
        else:
            kinds.append([index])
    return kinds


def _can_anchor(captures: Sequence[Capture], kept: Sequence[int], method: Method) -> bool:
    # The smooth prior overrates mixed pixels, so for their sake no pointwise capture is left out.
    pointwise = {index for index, capture in enumerate(captures) if capture.operator.pointwise}
    if not kept or not (pointwise >= set(kept) or pointwise <= set(kept)):
        return False
    evidence = evidence_of([captures[index] for index in kept])
    gaps = isinstance(evidence, PixelEvidence) and evidence.known is not None
    return not evidence.empty and (not gaps or method.hardest >= Task.MISSING_PIXELS)


def _expected_error(sources: Sequence[Source], stiffness: Tensor, crop: Operator) -> Tensor:
    """Return the posterior variance around each pixel under the smooth prior, from one probe.

    The canvas's margin is left out: only a blur sees it, so its gain there is vast and of no use.
    """
    system = LinearSystem.of(sources)
    probe = crop.adjoint(crop(system.probe(0)))

    def apply(pictures: Tensor) -> Tensor:
        prior = laplacian(pictures[0], pictures[0].ndim - 1) + LEVEL_SHARE * pictures[0]
        return (system.precision_times(pictures[0]) + stiffness * prior)[None]

    answer = conjugate_gradients(apply, probe[None], rounds=ROUNDS, tolerance=TOLERANCE).solution[0]
    box = (BOX_SIDE[probe.ndim - 1],) * (probe.ndim - 1)
    variance = box_mean(crop(probe * answer).mean(0, keepdim=True), box)
    return variance.clamp(min=1e-3 * variance.mean())
