"""The pass through the engine that keeps the fused Gaussian, in the data's units and layout."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.fused import kept_covariances
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine import lazy, masked
from torchpatch.engine.bundles import Axes, Bundles
from torchpatch.engine.layers import Peeled
from torchpatch.engine.method import Method
from torchpatch.engine.precision import arithmetic_for
from torchpatch.engine.stages.assemble import assemble
from torchpatch.engine.stages.check import Batch, check
from torchpatch.engine.stages.cut import cut
from torchpatch.engine.stages.solve import Solved, solve
from torchpatch.engine.stages.standardise import Standardised, standardise
from torchpatch.engine.stages.survey import progress_share, survey
from torchpatch.models.fusion.joint import JointGaussian
from torchpatch.observation.layout import float_type
from torchpatch.observation.noise.layered import Layered
from torchpatch.observation.observation import Observation
from torchpatch.reporting import share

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
    seen: Sequence[Observation[Any]], method: Method, axes_of: Axes, device: torch.device | None
) -> JointGaussian[Any]:
    """Restore with a method that fuses, and return the Gaussian around the result."""
    batch = _checked(seen, method, device)
    data = batch.pictures[0][0].data
    with arithmetic_for(method, data):
        floats = float_type(data.dtype, data.device)
        surveyed = [one._replace(dtype=floats) for one in survey(batch.pictures, method)]
        loads = [[piece] for load in cut(surveyed, NO_TILES) for piece in load]
        if not loads:
            raise ValueError(NOTHING_TO_FUSE)
        with share(progress_share(method), 1):
            found = [_fuse(load[0], method, axes_of) for load in standardise(loads, method)]
            image = assemble([solved for solved, _ in found], surveyed, method, False).image

    # The scenes go straight to the data's axis order, so that a user's indices hold.
    mean = batch.layout.reorder(image.to(batch.home))
    order = batch.layout.reorder(torch.arange(image.numel(), device=batch.home).view(image.shape))
    places = order.flatten().argsort().view(image.shape)
    scenes = [_scene(solved, bundles, places) for solved, bundles in found]
    deliver = partial(_delivered, batch, float_type(batch.dtype, batch.home))
    return JointGaussian._around(mean, _Scenes(scenes, mean), deliver)


def _checked(
    seen: Sequence[Observation[Any]], method: Method, device: torch.device | None
) -> Batch:
    for data in (getattr(one, "data", None) for one in seen):
        if lazy.is_lazy(data):
            raise TypeError("joint needs data in memory, got a Dask array: compute a part of it")
        if masked.is_masked(data):
            raise TypeError(
                "joint takes no masked array: pass data.filled(0), with "
                "tp.operators.Mask(~data.mask) as the operator"
            )
    batch = check(seen, method.ndim, device)
    for capture in batch.pictures[0]:
        if capture.data.is_complex():
            raise ValueError(f"joint needs real data, got {capture.data.dtype}")
        if not capture.operator.pointwise:
            raise ValueError(
                f"joint cannot handle {type(capture.operator).__name__}, which mixes pixels: the "
                "patches' posteriors leave out what it lost. Use restore(seen).variance"
            )
    return batch


def _fuse(standardised: Standardised, method: Method, axes_of: Axes) -> tuple[Solved, Bundles]:
    _check_layers(standardised.peeled)
    (posed,) = standardised.posed
    if posed.evidence.settled:
        raise ValueError(f"{NOTHING_TO_FUSE}, as is picture {standardised.piece.index_in_batch}")
    axes = axes_of(posed.problem)
    noise = type(standardised.piece.findings.noises[0]).__name__
    refusal = ValueError(
        f"{method.name} does not end in one fusion for {len(posed.problem.data)} channels with "
        f"{noise} noise, so it has no joint: use NLBayes, or PLE for missing pixels"
    )
    if axes is None:
        raise refusal
    with kept_covariances() as kept:
        (solved,) = solve([[standardised]], method, True)
    if (bundles := Bundles.of(kept, axes)) is None:
        raise refusal
    return solved, bundles


def _check_layers(peeled: Peeled) -> None:
    """Refuse noise that is restored as other pictures. Impulses and stripes are only taken off."""
    noise = peeled.captures[0].noise
    if peeled.parts and isinstance(noise, Layered) and type(noise).join is not Layered.join:
        raise ValueError(
            f"joint cannot handle {type(noise).__name__} noise, under which the result is not "
            f"Gaussian: {PLAIN_NOISE}"
        )
    for part in peeled.parts:
        _check_layers(part)


def _scene(solved: Solved, bundles: Bundles, places: Tensor) -> _Scene:
    piece, (posed,) = solved.standardised.piece, solved.standardised.posed
    (solution,) = solved.solutions
    assert solution is not None
    # A variance of one takes the engine's own way back, through any stabilising transform.
    unit = Restoration(solution.image, torch.ones_like(solution.image))
    squared = posed.evidence.finish(posed.units.leave(unit)).variance
    assert squared is not None
    scale = squared.where(squared > 0, 1).sqrt() * (squared > 0)
    own = places[piece.index_in_batch]
    own = own if piece.tile is None else own[(slice(None), *piece.tile.extent)]
    return _Scene(bundles, scale.flatten(1), own.flatten(1))


def _delivered(batch: Batch, dtype: torch.dtype, signal: Tensor) -> Any:
    return signal.to(dtype).detach().numpy() if batch.layout.numpy else signal.to(dtype)
