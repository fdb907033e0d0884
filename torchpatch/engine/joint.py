"""The pass through the engine that keeps the fused Gaussian, in the data's units and layout."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.fused import kept_covariances
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine import lazy, masked
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.bundles import Bundles
from torchpatch.engine.layers import Peeled, layers_of
from torchpatch.engine.pipeline import run_stages
from torchpatch.engine.problem import Problem
from torchpatch.engine.stages.normalise import Normalised
from torchpatch.engine.stages.solve import solve
from torchpatch.engine.stages.tile import Entry
from torchpatch.engine.stages.validate import Validated, validate
from torchpatch.models.fusion.joint import JointGaussian
from torchpatch.observation.layout import float_type
from torchpatch.observation.observation import Observation

# Tiles would save nothing, as all patches' precisions are kept, and samples would show their seams.
NO_TILES = 2**40
PLAIN_NOISE = "give the observation a noise such as tp.noise.White(sigma)"
NOTHING_TO_FUSE = "joint has no patches to fuse in a picture that is constant, or known exactly"


class _Scene(NamedTuple):
    """The Gaussian of a picture, or of a hole's surroundings.

    Attributes:
        bundles: Its covariance in standard units.
        scale: `(channels, pixels)`: from those to the data's. Zero at exact pixels.
        places: `(channels, pixels)` flat indices into the whole result.
    """

    bundles: Bundles
    scale: Tensor
    places: Tensor


class _Scenes:
    """The `Covariance` of independent scenes. Pixels outside them are exact."""

    def __init__(self, scenes: Sequence[_Scene], like: Tensor) -> None:
        self.scenes, self.shape, self._like = scenes, tuple(like.shape), like

    def _pasted(self, parts: Sequence[Tensor]) -> Tensor:
        whole = self._like.new_zeros(*parts[0].shape[:-2], self._like.numel())
        for scene, part in zip(self.scenes, parts, strict=True):
            whole[..., scene.places] = part.to(whole.device).to(whole.dtype)
        return whole

    def diagonal(self) -> Tensor:
        return self._pasted(
            [s.bundles.variance(lambda own: own.at_pixels()) * s.scale**2 for s in self.scenes]
        )

    def times(self, signal: Tensor) -> Tensor:
        return self._pasted(
            [s.bundles.times(signal[s.places].to(s.scale) * s.scale) * s.scale for s in self.scenes]
        )

    def draws(self, count: int, seed: int) -> Tensor:
        generator = torch.Generator().manual_seed(seed)

        def seeds() -> int:
            return int(torch.randint(2**62, (), generator=generator, device="cpu"))

        return self._pasted([s.bundles.draws(count, seeds) * s.scale for s in self.scenes])


def joint(
    seen: Sequence[Observation[Any]], algorithm: Algorithm, device: torch.device | None
) -> JointGaussian[Any]:
    """Restore with a method that fuses, and return the Gaussian around the result."""
    given, found = _checked(seen, algorithm, device), list[tuple[Entry, Bundles, Tensor]]()
    first, *others = given.captures
    first = replace(first, data=first.data.to(float_type(first.data.dtype, first.data.device)))
    watched = partial(_fuse, found)
    image = run_stages([first, *others], algorithm, False, solve_stage=watched).result.image
    if not found:
        raise ValueError(NOTHING_TO_FUSE)
    # The scenes go straight to the data's axis order, so that a user's indices hold.
    mean = given.layout.reorder(image.to(given.home))
    order = given.layout.reorder(torch.arange(image.numel(), device=given.home).view(image.shape))
    places, scenes = order.flatten().argsort().view(image.shape), []
    for (picture, tile, _), bundles, scale in found:
        own = places[picture] if tile is None else places[picture, :, *tile.extent]
        scenes.append(_Scene(bundles, scale.flatten(1), own.flatten(1)))
    deliver = partial(_delivered, given, float_type(given.dtype, given.home))
    return JointGaussian._around(mean, _Scenes(scenes, mean), deliver)


def _checked(
    seen: Sequence[Observation[Any]], algorithm: Algorithm, device: torch.device | None
) -> Validated:
    for data in (getattr(one, "data", None) for one in seen):
        if lazy.is_lazy(data):
            raise TypeError("joint needs data in memory, got a Dask array: compute a part of it")
        if masked.is_masked(data):
            raise TypeError(
                "joint takes no masked array: pass data.filled(0), with "
                "tp.operators.Mask(~data.mask) as the operator"
            )
    given = validate(seen, algorithm.ndim, device)
    for capture in given.captures:
        if capture.data.is_complex():
            raise ValueError(f"joint needs real data, got {capture.data.dtype}")
        if not capture.operator.pointwise:
            raise ValueError(
                f"joint cannot handle {type(capture.operator).__name__}, which mixes pixels: the "
                "patches' posteriors leave out what it lost. Use restore(seen).variance"
            )
    return given


def _fuse(
    found: list[tuple[Entry, Bundles, Tensor]], batch: Normalised, algorithm: Algorithm, _: bool
) -> list[Restoration]:
    """Solve a batch, and add each entry's covariance and its scale to `found`."""
    _check_layers(batch.peeled)
    ((problem, evidence, units, _fits),) = batch.parts
    for entry, settled in zip(batch.entries, evidence.settled.tolist(), strict=True):
        if settled:
            raise ValueError(f"{NOTHING_TO_FUSE}, as is picture {entry.picture}")
    refusal = ValueError(
        f"{type(algorithm).__name__} does not end in one fusion for {problem.channels} channels "
        f"with {type(batch.captures[0].noises[0]).__name__} noise, so it has no joint: use "
        "NLBayes, or PLE for missing pixels"
    )
    if (axes := algorithm._patch_axes(Problem._of(problem[[0]]))) is None:
        raise refusal
    with kept_covariances() as kept:
        (solution,) = solve(batch, algorithm, True)
    # A variance of one takes the engine's own way back, through any stabilising transform.
    unit = Restoration(solution.image, torch.ones_like(solution.image))
    squared = evidence.finish(units.leave(unit)).variance
    assert squared is not None
    scales, each = squared.where(squared > 0, 1).sqrt() * (squared > 0), len(kept) // len(problem)
    for index, entry in enumerate(batch.entries):
        if (bundles := Bundles.of(kept[index * each :][:each], axes)) is None:
            raise refusal
        found.append((entry, bundles, scales[index]))
    return [solution]


def _check_layers(peeled: Peeled) -> None:
    """Refuse noise that is restored as other pictures. Impulses and stripes are only taken off."""
    if peeled.parts and (layer := layers_of(peeled.captures[0])[0])._has_inverse():
        raise ValueError(
            f"joint cannot handle {type(layer).__name__} noise, under which the result is not "
            f"Gaussian: {PLAIN_NOISE}"
        )
    for part in peeled.parts:
        _check_layers(part)


def _delivered(given: Validated, dtype: torch.dtype, signal: Tensor) -> Any:
    return signal.to(dtype).detach().numpy() if given.layout.numpy else signal.to(dtype)
