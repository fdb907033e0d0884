"""The exact product of overlapping patch Gaussians, without an image-sized matrix."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchpatch.backends.chunks import slices
from torchpatch.backends.devices import add_at, move, widen, widest
from torchpatch.models.fusion.block_variance import block_variances
from torchpatch.models.fusion.precision import TERM_ELEMENTS, PatchPrecision, Term, precisions_of
from torchpatch.observation.fields import finite
from torchpatch.observation.layout import ArrayLike, as_tensor, float_type
from torchpatch.patches import per_axis

TOLERANCE = 1e-9  # Leaves an error under 1e-4 where the conditioning is 1e5.
DRAW_TOLERANCE = 1e-4  # Far below the sampling error of the variances that these draws correct.
TRIAL_DRAWS, MORE_DRAWS = 2, 126
NEGLIGIBLE_SHARE = 0.005


class JointGaussian:
    """A Gaussian over a whole signal. `fuse_gaussians` makes it."""

    def __init__(self, precision: PatchPrecision, information: Tensor, dtype: torch.dtype) -> None:
        self._precision, self._information, self._dtype = precision, information, dtype

    def _shaped(self, columns: Tensor) -> Tensor:
        return columns.reshape(-1, *self._precision.shape).to(self._dtype)

    @cached_property
    def mean(self) -> Tensor:
        """The mean, which is also the most likely signal."""
        # Solving for the departure from a constant keeps a large offset out of the tolerance.
        of_ones = self._precision.times(torch.ones_like(self._information)[None])
        level = self._information.sum() / of_ones.sum()
        rest = self._precision.solve(self._information - level * of_ones, TOLERANCE)
        return self._shaped(level + rest)[0]

    def variance(self) -> Tensor:
        """Return each pixel's marginal variance.

        Dense blocks give the variance given all that lies outside them, exactly. What the outside
        adds is measured on draws, as many as its share calls for (Siden and others, 2018).
        """
        for count in (TRIAL_DRAWS, MORE_DRAWS):
            forces = self._precision.random_forces(count, seed=count)
            draws = self._precision.solve(forces, DRAW_TOLERANCE)
            inside, outside = block_variances(self._precision, forces, draws)
            if (outside / inside).median() < NEGLIGIBLE_SHARE:
                break
        return self._shaped(inside + outside)[0]

    def correlation(self, pixel: int | Sequence[int]) -> Tensor:
        """Return each pixel's correlation with one, given by flat index or by coordinates."""
        shape = self._precision.shape
        place = tuple(pixel) if isinstance(pixel, Sequence) else (int(pixel),)
        limits = shape if isinstance(pixel, Sequence) else (math.prod(shape),)
        if len(place) != len(limits) or not all(
            0 <= i < n for i, n in zip(place, limits, strict=True)
        ):
            raise ValueError(f"pixel {pixel!r} lies outside the shape {shape}")
        impulse = self._information.new_zeros(limits)
        impulse[place] = 1
        covariance = self._precision.solve(impulse.view(1, -1), TOLERANCE)[0]
        own = covariance.view(limits)[place]
        variance = self._variance.flatten().where(impulse.flatten() == 0, own)
        return self._shaped((covariance / (own * variance).sqrt()).clamp(-1, 1))[0]

    @cached_property
    def _variance(self) -> Tensor:
        return self.variance().to(self._information.dtype)

    def sample(self, n: int, *, seed: int = 0) -> Tensor:
        """Return `n` exact draws, by perturbing each patch and solving."""
        forces = self._precision.random_forces(per_axis(n, 1, "n")[0], seed)
        return self.mean + self._shaped(self._precision.solve(forces, TOLERANCE**0.75))


def fuse_gaussians(
    mean: ArrayLike,
    covariance: ArrayLike,
    pixels: ArrayLike,
    shape: Sequence[int],
    *,
    component: ArrayLike | None = None,
) -> JointGaussian:
    """Multiply patch Gaussians into one Gaussian over a signal of any dimension.

    Args:
        mean: `(N, d)`.
        covariance: `(N, d, d)`; or `(d, d)` for all patches; or `(K, d, d)` with `component`.
        pixels: `(N, d)` flat indices into the signal.
        shape: The signal's shape.
        component: `(N,)`, the covariance of each patch. A shared one is stored once.

    Returns:
        The product, whose precision is the sum of the patches' (Proposition 5).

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
