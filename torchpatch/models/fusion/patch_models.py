"""Patch models and their fusion (Saint-Dizier, Delon and Bouveyron, 2020), in float64."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.models.fusion.precision import precisions_of
from torchpatch.observation.fields import finite
from torchpatch.observation.layout import ArrayLike, as_tensor


def _device_of(*values: object) -> torch.device:
    """Return the device of the first tensor that is not on the CPU. Lists follow it there."""
    devices = [value.device for value in values if isinstance(value, Tensor)]
    return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))


def _domain(pixels: ArrayLike, device: torch.device) -> Tensor:
    domain = as_tensor(pixels, "pixels")
    distinct = domain.ndim == 1 and 0 < len(domain) == len(domain.unique())
    if not distinct or domain.is_floating_point():
        raise ValueError(f"pixels must be a list of distinct flat indices, got {pixels!r}")
    return domain.to(device, torch.long)


def _shaped(value: ArrayLike, name: str, device: torch.device, *shape: int) -> Tensor:
    tensor = move(finite(value, name), device)
    if tensor.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, got {tuple(tensor.shape)}")
    return tensor


def _places(wanted: Tensor, domain: Tensor) -> Tensor:
    """Return where in `domain` each wanted pixel is."""
    equal = wanted.to(domain.device)[:, None] == domain
    if not equal.any(1).all():
        raise ValueError(f"the model does not cover the pixels {wanted[~equal.any(1)].tolist()}")
    return equal.int().argmax(1)


class GaussianPatch:
    """A Gaussian on some pixels of a signal of any dimension.

    Args:
        pixels: `(d,)` distinct flat indices.
        mean: `(d,)`.
        covariance: `(d, d)`, positive definite.

    Examples:
        >>> GaussianPatch([4, 7], [1, 2], [[2, 1], [1, 3]]).marginal([7]).covariance.tolist()
        [[3.0]]
    """

    def __init__(self, pixels: ArrayLike, mean: ArrayLike, covariance: ArrayLike) -> None:
        device = _device_of(mean, covariance, pixels)
        self.pixels = _domain(pixels, device)
        size = len(self.pixels)
        self.mean = _shaped(mean, "mean", device, size)
        self.covariance = _shaped(covariance, "covariance", device, size, size)
        self.precision = precisions_of(self.covariance[None])[0]

    def marginal(self, pixels: ArrayLike) -> Self:
        """Return the model of some of the pixels."""
        at = _places(_domain(pixels, self.pixels.device), self.pixels)
        return type(self)(self.pixels[at], self.mean[at], self.covariance[at][:, at])

    def _parameters(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.covariance

    def _times(self, other: Self, union: Tensor) -> Self:
        """Proposition 5: precisions add, and so do their products with the means."""
        precision = self.mean.new_zeros(len(union), len(union))
        information = self.mean.new_zeros(len(union))
        for model in (self, other):
            at = _places(model.pixels, union)
            precision[at[:, None], at] += model.precision
            information[at] += model.precision @ model.mean
        covariance = precisions_of(precision[None])[0]
        return type(self)(union, covariance @ information, covariance)


class UniformPatch:
    """A uniform distribution on a box, with one interval for each pixel.

    Args:
        pixels: `(d,)` distinct flat indices.
        low: `(d,)`, where the intervals start.
        high: `(d,)`, where they end.

    Examples:
        >>> UniformPatch([4, 7], [0, 1], [2, 3]).marginal([7]).high.tolist()
        [3.0]
    """

    def __init__(self, pixels: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
        device = _device_of(low, high, pixels)
        self.pixels = _domain(pixels, device)
        self.low = _shaped(low, "low", device, len(self.pixels))
        self.high = _shaped(high, "high", device, len(self.pixels))
        if len(empty := self.pixels[self.low >= self.high]):
            raise ValueError(f"low must be below high, and is not at pixel {int(empty[0])}")

    def marginal(self, pixels: ArrayLike) -> Self:
        """Return the model of some of the pixels."""
        at = _places(_domain(pixels, self.pixels.device), self.pixels)
        return type(self)(self.pixels[at], self.low[at], self.high[at])

    def _parameters(self) -> tuple[Tensor, Tensor]:
        return self.low, self.high

    def _times(self, other: Self, union: Tensor) -> Self:
        """Proposition 3: the fusion is uniform on what both models allow."""
        low = self.low.new_full((len(union),), -torch.inf)
        high = -low
        for model in (self, other):
            at = _places(model.pixels, union)
            low[at], high[at] = low[at].maximum(model.low), high[at].minimum(model.high)
        if len(empty := union[low >= high]):
            raise ValueError(f"the models are incompatible: no value suits pixel {int(empty[0])}")
        return type(self)(union, low, high)


PatchModel = GaussianPatch | UniformPatch
Model = TypeVar("Model", GaussianPatch, UniformPatch)


def _on_overlap(first: PatchModel, second: PatchModel) -> tuple[PatchModel, PatchModel] | None:
    shared = first.pixels[torch.isin(first.pixels, second.pixels)]
    return (first.marginal(shared), second.marginal(shared)) if len(shared) else None


def agree(first: PatchModel, second: PatchModel) -> bool:
    """Return whether two models have the same marginal where they overlap.

    Examples:
        >>> agree(UniformPatch([0, 1], [0, 0], [1, 2]), UniformPatch([1], [0], [2]))
        True
    """
    overlap = _on_overlap(first, second)
    if overlap is None:
        return True
    pairs = zip(overlap[0]._parameters(), overlap[1]._parameters(), strict=True)
    return type(first) is type(second) and all(
        (a - b).abs().max() <= 1e-9 * a.abs().max() for a, b in pairs
    )


def compatible(first: PatchModel, second: PatchModel) -> bool:
    """Return whether the product of two models' densities has any mass. A Gaussian's always has.

    Examples:
        >>> compatible(UniformPatch([0], [0], [1]), UniformPatch([0], [2], [3]))
        False
    """
    match _on_overlap(first, second):
        case (UniformPatch() as a, UniformPatch() as b):
            return bool((a.low.maximum(b.low) < a.high.minimum(b.high)).all())
    return True


def fuse(first: Model, *more: Model) -> Model:
    """Return the normalised product of models of one kind, on their pixels in rising order.

    Examples:
        >>> fuse(UniformPatch([0, 1], [0, 0], [4, 4]), UniformPatch([1], [3], [9])).low.tolist()
        [0.0, 3.0]
    """

    def times(left: Model, right: Model) -> Model:
        if type(left) is not type(right):
            kinds = f"{type(left).__name__} and a {type(right).__name__}"
            raise TypeError(f"the fusion of a {kinds} is neither Gaussian nor uniform")
        return left._times(right, torch.cat([left.pixels, right.pixels]).unique())

    return reduce(times, more, first.marginal(first.pixels.sort().values))


class ModelAverage(NamedTuple):
    """Each model's posterior probability, and the Gaussian with the averaged moments."""

    weights: Tensor
    posterior: GaussianPatch


def average_models(
    priors: Sequence[GaussianPatch],
    observed: ArrayLike,
    sigma: float,
    weights: ArrayLike | None = None,
) -> ModelAverage:
    """Average the posteriors of several models of one noisy patch, each by its probability.

    Args:
        priors: Models of the same `d` pixels.
        observed: `(d,)`, in the order of the first model's pixels.
        sigma: The standard deviation of its noise.
        weights: The models' prior probabilities, equal if None.

    Returns:
        Each model's posterior probability as `.weights`, and the averaged `.posterior`.

    Examples:
        >>> models = [GaussianPatch([0], [level], [[1]]) for level in (0, 10)]
        >>> average_models(models, [9], 1.0).weights.round().tolist()
        [0.0, 1.0]
    """
    pixels = priors[0].pixels
    if any(len(prior.pixels) != len(pixels) for prior in priors):
        raise ValueError(f"the models cover {[len(p.pixels) for p in priors]} pixels, not the same")
    aligned = [prior.marginal(pixels) for prior in priors]
    means = torch.stack([prior.mean for prior in aligned])
    covariances = torch.stack([prior.covariance for prior in aligned])
    observed = _shaped(observed, "observed", pixels.device, len(pixels))
    noise = (
        move(finite(sigma, "sigma", at_least=0), pixels.device) ** 2
        * torch.ones_like(observed).diag()
    )

    evidence = torch.distributions.MultivariateNormal(means, covariances + noise).log_prob(observed)
    if weights is not None:
        weights = finite(weights, "weights", at_least=0)
        evidence += _shaped(weights, "weights", pixels.device, len(priors)).log()
    chances = evidence.softmax(0)
    gains = torch.linalg.solve(covariances + noise, covariances).mT
    posterior_means = means + (gains @ (observed - means)[..., None])[..., 0]
    mean = chances @ posterior_means
    spread = posterior_means - mean
    covariance = torch.tensordot(chances, gains @ noise, 1) + spread.T * chances @ spread
    return ModelAverage(chances, GaussianPatch(pixels, mean, covariance))
