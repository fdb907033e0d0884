"""Unlike captures: the weakest must not spoil what the others give without it.

One more capture can turn denoising into an inverse problem, or inpainting into denoising. A method
is then on another path, which may lose more than a weak capture adds. So the others are also
restored without it. That result, the anchor, gives way to the joint one where the weak capture
lowers the error that a smooth Gaussian prior expects.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, in_order, map_pictures, rescale
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.batch import Task
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import PixelEvidence, Units
from torchpatch.engine.mixing import MixedEvidence, evidence_of
from torchpatch.engine.stages.normalise import Normalised
from torchpatch.engine.system import LinearSystem, Source
from torchpatch.observation.layout import float_type
from torchpatch.observation.operators.operator import Identity, Operator
from torchpatch.ops.batches import picked, places_by_key
from torchpatch.ops.conjugate_gradients import conjugate_gradients
from torchpatch.ops.filters import box_mean, laplacian
from torchpatch.reporting import progress

# Chosen on train_cc0.
ALIKE = 4.0  # Captures with one kind of operator go together, up to this ratio of noise variances.
ALIKE_SPREAD = 1.2  # Blurs are equally sharp, up to this ratio of the areas that they cover.
CLEAR_GAIN = 1.0  # In dB: an expected gain that no change of path outweighs.
ROUGHNESS = 0.6  # The prior expects this share of the joint result's gradient energy.
LEVEL_SHARE = 0.04  # The prior's penalty on a pixel's value, over that on its gradients.
NEARLY_ALL = 0.95  # With this mean share for the joint result, an anchor is not worth its time.
BOX_SIDE = {1: 255, 2: 21, 3: 9}
ROUNDS, TOLERANCE = 80, 0.02


class _Choice(NamedTuple):
    """The captures of the anchor, and the joint result's share in each pixel."""

    kept: tuple[int, ...]
    share: Tensor


def anchored(
    batch: Normalised,
    joint: Restoration,
    algorithm: Algorithm,
    restore: Callable[[list[Capture]], Restoration],
) -> Restoration:
    """Return a batch's solution, held to what `restore` makes of its stronger captures."""
    (posed,), captures = batch.parts, batch.peeled.captures
    if all(isinstance(capture.operator, Identity) for capture in captures):
        return joint
    evidence, units = posed.evidence, posed.units
    if not isinstance(evidence, MixedEvidence):  # Equations need one scale for all channels.
        evidence, units = MixedEvidence(captures), Units(units.centre, units.scale.mean(1, True))
    if evidence.complex:
        return joint
    sources, crop = evidence.sources(units, joint.image.dtype), evidence.crop
    choices = [
        None if settled else _choose(captures, sources, crop, joint.image, place, algorithm)
        for place, settled in enumerate(posed.evidence.settled.tolist())
    ]
    groups, parts = places_by_key([choice and choice.kept for choice in choices]), []
    for kept, places in groups.items():
        parts.append(map_pictures(joint, partial(picked, places=places)))
        if kept is not None:
            with progress(lambda _: None):
                alone = restore([_as_floats(batch.captures[index][places]) for index in kept])
            centre, scale = (picked(x, places) for x in (posed.units.centre, posed.units.scale))
            alone = rescale(replace(alone, image=(alone.image - centre) / scale), 1 / scale)
            share = torch.cat([choice.share for n in places if (choice := choices[n])])
            parts[-1] = _blended(alone, parts[-1], share, crop)
    return in_order(parts, list(groups.values()))


def _blended(anchor: Restoration, joint: Restoration, share: Tensor, crop: Operator) -> Restoration:
    """Give the joint result its share. The canvas's margin stays the joint result's."""

    def blend(own: Tensor | None, other: Tensor) -> Tensor:
        if own is None:
            return other
        inner = crop(other)
        return other - crop.adjoint(inner) + crop.adjoint(own.to(other).lerp(inner, share))

    variance = None if joint.variance is None else blend(anchor.variance, joint.variance)
    maps = {name: blend(anchor.maps.get(name), picture) for name, picture in joint.maps.items()}
    return Restoration(blend(anchor.image, joint.image), variance, maps)


def _as_floats(capture: Capture) -> Capture:
    """Keep the anchor from being rounded to the data's integers."""
    data = capture.data
    return replace(capture, data=data.to(float_type(data.dtype, data.device)))


@torch.no_grad()
def _choose(
    captures: Sequence[Capture],
    sources: Sequence[Source],
    crop: Operator,
    joint: Tensor,
    place: int,
    algorithm: Algorithm,
) -> _Choice | None:
    """Leave out the kind of capture that an entry misses least. None means that it needs all."""
    captures, joint = [capture[[place]] for capture in captures], joint[place : place + 1]
    sources = [source.entries([place]) for source in sources]
    rests = [[i for i in range(len(sources)) if i not in k] for k in _kinds(captures, sources)]
    rests = [rest for rest in rests if _can_anchor(captures, rest, algorithm)]
    if not rests:
        return None
    stiffness = 1 / (ROUGHNESS * (joint * laplacian(joint, joint.ndim - 2)).mean()).clamp(min=1e-6)

    def error(indices: Sequence[int]) -> Tensor:
        return _expected_error([sources[i] for i in indices], stiffness, crop)

    kept, without = min(((rest, error(rest)) for rest in rests), key=lambda pair: pair[1].mean())
    # The smooth prior underrates fine detail. Among blurs, its word does not drop the sharpest.
    if not any(capture.operator.pointwise for capture in captures):
        spreads = [float(LinearSystem.of([source]).spread()) for source in sources]
        if min(spreads[index] for index in kept) > ALIKE_SPREAD * min(spreads):
            return None
    gain = 10 * (without / error(range(len(sources)))).log10()
    share = (gain / CLEAR_GAIN).clamp(0, 1)
    return None if share.mean() > NEARLY_ALL else _Choice(tuple(kept), share)


def _kinds(captures: Sequence[Capture], sources: Sequence[Source]) -> list[list[int]]:
    """Group the captures that a method treats together as it would one of them."""
    precisions = [float(source.weight.mean()) for source in sources]
    kinds: list[list[int]] = []
    for index in sorted(range(len(captures)), key=precisions.__getitem__):
        for kind in kinds:
            operator = captures[index].operator
            same = operator.pointwise and type(captures[kind[0]].operator) is type(operator)
            if same and precisions[index] <= ALIKE * precisions[kind[0]]:
                kind.append(index)
                break
        else:
            kinds.append([index])
    return kinds


def _can_anchor(captures: Sequence[Capture], kept: Sequence[int], algorithm: Algorithm) -> bool:
    # The smooth prior overrates mixed pixels, so for their sake no pointwise capture is left out.
    pointwise = {index for index, capture in enumerate(captures) if capture.operator.pointwise}
    if not kept or not (pointwise >= set(kept) or pointwise <= set(kept)):
        return False
    evidence = evidence_of([captures[index] for index in kept])
    gaps = isinstance(evidence, PixelEvidence) and evidence.known is not None
    return not evidence.empty and (not gaps or algorithm._can_solve(Task.MISSING_PIXELS))


def _expected_error(sources: Sequence[Source], stiffness: Tensor, crop: Operator) -> Tensor:
    """Return the posterior variance around each pixel under the smooth prior, from one probe.

    The canvas's margin is left out: only a blur sees it, so its gain there is vast and of no use.
    """
    system = LinearSystem.of(sources)
    probe = crop.adjoint(crop(system.probe()))
    ndim = probe.ndim - 2

    def apply(picture: Tensor) -> Tensor:
        prior = laplacian(picture, ndim) + LEVEL_SHARE * picture
        return system.precision_times(picture) + stiffness * prior

    answer = conjugate_gradients(apply, probe, rounds=ROUNDS, tolerance=TOLERANCE).solution
    variance = box_mean(crop(probe * answer).mean(1, keepdim=True), (BOX_SIDE[ndim],) * ndim)
    return variance.clamp(min=1e-3 * variance.mean())
