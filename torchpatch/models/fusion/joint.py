"""The exact product of overlapping patch Gaussians, without an image-sized matrix."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Generic, Self

import torch
from torch import Tensor

from torchpatch.backends.chunks import slices
from torchpatch.backends.devices import add_at, move, widen, widest
from torchpatch.backends.settings import front_door
from torchpatch.models.fusion.covariance import TOLERANCE, Covariance, FusedCovariance
from torchpatch.models.fusion.precision import TERM_ELEMENTS, PatchPrecision, Term, precisions_of
from torchpatch.observation.fields import finite
from torchpatch.observation.layout import ArrayLike, Data, as_tensor, float_type
from torchpatch.ops.patches import per_axis


class JointGaussian(Generic[Data]):
    """A Gaussian over a whole signal. `Restorer.joint` and `fuse_gaussians` make it."""

    def __init__(self, precision: PatchPrecision, information: Tensor, dtype: torch.dtype) -> None:
        self._find_mean: Callable[[], Tensor] = partial(_mean_of, precision, information)
        self._covariance: Covariance = FusedCovariance(precision)
        self._deliver: Callable[[Tensor], Any] = partial(Tensor.to, dtype=dtype)

    @classmethod
    def _around(
        cls, mean: Tensor, covariance: Covariance, deliver: Callable[[Tensor], Data]
    ) -> Self:
        """Return the Gaussian with a known mean. `deliver` makes each result the user's kind."""
        joint = cls.__new__(cls)
        joint._find_mean, joint._covariance, joint._deliver = mean.flatten, covariance, deliver
        return joint

    def _shaped(self, flat: Tensor) -> Data:
        """Return a copy, so that a change to it cannot reach what is kept here."""
        return self._deliver(flat.unflatten(-1, self._covariance.shape).clone())

    @cached_property
    @front_door
    def _mean(self) -> Tensor:
        return self._find_mean()

    @cached_property
    @front_door
    def _variance(self) -> Tensor:
        return self._covariance.diagonal()

    @cached_property
    def mean(self) -> Data:
        """The mean, which is also the most likely signal."""
        return self._shaped(self._mean)

    def variance(self) -> Data:
        """Return each pixel's marginal variance.

        It is exact up to 2304 values. Beyond, it is probed until its median error is under 4%.
        """
        return self._shaped(self._variance)

    @front_door
    def correlation(self, pixel: int | Sequence[int]) -> Data:
        """Return each pixel's correlation with one, given by flat index or by coordinates."""
        shape = self._covariance.shape
        place = tuple(pixel) if isinstance(pixel, Sequence) else (int(pixel),)
        limits = shape if isinstance(pixel, Sequence) else (math.prod(shape),)
        if len(place) != len(limits) or not all(
            0 <= i < n for i, n in zip(place, limits, strict=True)
        ):
            raise ValueError(f"pixel {pixel!r} lies outside the shape {shape}")
        impulse = self._variance.new_zeros(limits)
        impulse[place] = 1
        if self._variance.view(limits)[place] == 0:
            raise ValueError(f"pixel {pixel!r} was measured exactly, so it has no correlations")
        covariance = self._covariance.times(impulse.flatten())
        own = covariance.view(limits)[place]
        variance = self._variance.where(impulse.flatten() == 0, own)
        deviations = own.sqrt() * variance.where(variance > 0, 1).sqrt()
        return self._shaped((covariance / deviations).clamp(-1, 1))

    @front_door
    def sample(self, n: int, *, seed: int = 0) -> Data:
        """Return `n` exact draws along a new first axis, by perturbing each patch and solving."""
        draws = self._covariance.draws(per_axis(n, 1, "n")[0], seed)
        return self._shaped(self._mean + draws)


def _mean_of(precision: PatchPrecision, information: Tensor) -> Tensor:
    # Solving for the departure from a constant keeps a large offset out of the tolerance.
    of_ones = precision.times(torch.ones_like(information)[None])
    level = information.sum() / of_ones.sum()
    return level + precision.solve(information - level * of_ones, TOLERANCE)[0]


@front_door
def fuse_gaussians(
    mean: ArrayLike,
    covariance: ArrayLike,
    pixels: ArrayLike,
    shape: Sequence[int],
    *,
    component: ArrayLike | None = None,
) -> JointGaussian[Tensor]:
    """Multiply patch Gaussians into one Gaussian over a signal of any dimension.

    Args:
        mean: `(N, d)`.
        covariance: `(N, d, d)`; or `(d, d)` for all patches; or `(K, d, d)` with `component`.
        pixels: `(N, d)` flat indices into the signal.
        shape: The signal's shape.
        component: `(N,)`, the covariance of each patch. A shared one is stored once.

    Returns:
        The product, whose precision is the sum of the patches' (Proposition 5).

    Examples:
        >>> joint = fuse_gaussians([[0.0, 1.0], [3.0, 4.0]], torch.eye(2), [[0, 1], [1, 2]], (3,))
        >>> joint.mean.tolist(), joint.variance().round(decimals=6).tolist()
        ([0.0, 2.0, 4.0], [1.0, 0.5, 1.0])
    """
    mean, shape = as_tensor(mean, "mean"), per_axis(shape, None, "shape")
    covariance = move(as_tensor(covariance, "covariance"), mean.device)
    pixels = as_tensor(pixels, "pixels").to(mean.device)
    if mean.ndim != 2 or not mean.numel() or pixels.shape != mean.shape:
        found = f"{tuple(mean.shape)} and {tuple(pixels.shape)}"
        raise ValueError(f"mean and pixels must both have the shape (N, d), got {found}")
    _check_indices(pixels, math.prod(shape), "pixels")
    covariance, component = _shared(covariance, component, *mean.shape)

    terms, information = [], mean.new_zeros(math.prod(shape), dtype=widest(mean.device))
    for components, members in _by_component(component, len(covariance), mean.shape[1]):
        precisions = precisions_of(widen(covariance[components]), components)
        for part in slices(members.shape[1], len(members) * mean.shape[1], TERM_ELEMENTS):
            terms.append(Term(pixels[members[:, part]].long(), None, precisions))
            forces = finite(mean[members[:, part]], "mean") @ precisions
            add_at(information, terms[-1].pixels().flatten(), forces.flatten())
    precision = PatchPrecision(terms, shape, torch.zeros_like(information))
    if len(bare := (precision.diagonal == 0).view(shape).nonzero()):
        raise ValueError(f"no patch covers {len(bare)} pixels, the first {tuple(bare[0].tolist())}")
    return JointGaussian(precision, information, float_type(mean.dtype, mean.device))


def _check_indices(indices: Tensor, count: int, name: str) -> None:
    if indices.is_floating_point() or indices.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, got {indices.dtype}")
    for value in (int(indices.min()), int(indices.max())):
        if not 0 <= value < count:
            raise ValueError(f"{name} must lie from 0 to {count - 1}, got {value}")


def _shared(
    covariance: Tensor, component: ArrayLike | None, count: int, size: int
) -> tuple[Tensor, Tensor]:
    """Return the distinct covariances, and each patch's index into them."""
    if covariance.ndim not in (2, 3) or covariance.shape[-2:] != (size, size):
        raise ValueError(f"covariance must be (N, {size}, {size}), got {tuple(covariance.shape)}")
    covariance = covariance if covariance.ndim == 3 else covariance[None]
    if component is not None:
        component = as_tensor(component, "component").to(covariance.device)
        if component.shape != (count,):
            raise ValueError(f"component must be ({count},), got {tuple(component.shape)}")
        _check_indices(component, len(covariance), "component")
        return covariance, component.long()
    if len(covariance) not in (1, count):
        raise ValueError(f"got {len(covariance)} covariances for {count} patches: pass component=")
    index = torch.arange(count, device=covariance.device)
    one_for_all = len(covariance) == 1 or covariance.stride(0) == 0
    return (covariance[:1], index * 0) if one_for_all else (covariance, index)


def _by_component(component: Tensor, count: int, size: int) -> list[tuple[Tensor, Tensor]]:
    """Return batches of components with equally many patches, and those patches' indices."""
    order, counts = component.argsort(stable=True), component.bincount(minlength=count)
    starts, batches = counts.cumsum(0) - counts, []
    for members in counts[counts > 0].unique().tolist():
        alike = (counts == members).nonzero()[:, 0]
        for part in slices(len(alike), size * max(size, members), TERM_ELEMENTS):
            ranks = starts[alike[part], None] + torch.arange(members, device=component.device)
            batches.append((alike[part], order[ranks]))
    return batches
