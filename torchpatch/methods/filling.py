"""A first guess at a picture that was not measured pixel by pixel."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.problem import Problem
from torchpatch.methods.colour import from_opponent, to_opponent
from torchpatch.methods.spectral_fill import continue_textures
from torchpatch.models.solver import conjugate_gradients
from torchpatch.patches import box_mean

_INTERPOLATION = {1: "linear", 2: "bilinear", 3: "trilinear"}
_POOLING = {1: functional.avg_pool1d, 2: functional.avg_pool2d, 3: functional.avg_pool3d}
SMOOTHING_ROUNDS = 4
# A Gaussian prior that penalises slope and curvature, chosen on train_cc0.
STIFFNESS, CHROMA_STIFFNESS = 2.0, 20.0
MASK_ROUNDS, MIXED_ROUNDS = 40, 150  # What lies beyond a blurred border converges slowly.
LEAST_NOISE = 1e-5  # Keeps the equations within float32.


def halve(picture: Tensor) -> Tensor:
    """Average blocks of two along each axis."""
    window = tuple(min(length, 2) for length in picture.shape[1:])
    return _POOLING[picture.ndim - 1](picture[None], window, ceil_mode=True)[0]


def enlarge(picture: Tensor, space: torch.Size) -> Tensor:
    """Undo `halve` by linear interpolation."""
    doubled = functional.interpolate(picture[None], scale_factor=2, mode=_INTERPOLATION[len(space)])
    return doubled[0][(slice(None), *map(slice, space))]


def smooth_fill(data: Tensor, known: Tensor) -> Tensor:
    """Fill missing pixels from coarse to fine, close to the smoothest surface through the rest."""
    weight = known.to(data.dtype)
    if max(data.shape[1:]) == 1:
        return data * weight
    share = halve(weight)
    coarse = smooth_fill(halve(data * weight) / share.clamp(min=1e-6), share > 0)
    filled = data.where(known, enlarge(coarse, data.shape[1:]))
    for _ in range(SMOOTHING_ROUNDS):
        filled = data.where(known, box_mean(filled, (3,) * (data.ndim - 1)))
    return filled


def first_guess(problem: Problem) -> Tensor:
    """Return a quick estimate, with the data wherever a pixel has its own."""
    data, known, system = problem.data, problem.known, problem.system
    stiffness = data.new_full((len(data), *[1] * problem.ndim), STIFFNESS)
    if system is not None:
        return _smoothest(
            data, system.precision_times, system.information, stiffness, 1.0, MIXED_ROUNDS
        )
    if known is None:
        return data
    if (known.any(0) & ~known.all(0)).any():  # The channels fill each other's gaps.
        stiffness[1:] *= CHROMA_STIFFNESS
    precision, neighbours = 1 / problem.pixel_noise(LEAST_NOISE), 2 * problem.ndim
    diagonal = precision + stiffness.mean() * neighbours * (neighbours + 2)
    start = smooth_fill(data, known)
    guess = _smoothest(start, precision.mul, precision * data, stiffness, diagonal, MASK_ROUNDS)
    return data.where(known, guess if is_mosaic(known) else continue_textures(problem, guess))


def is_mosaic(known: Tensor) -> bool:
    """Return whether most measured pixels lack some of their channels."""
    return bool(2 * known.all(0).sum() < known.any(0).sum())


def _smoothest(
    start: Tensor,
    precision_times: Callable[[Tensor], Tensor],
    information: Tensor,
    stiffness: Tensor,
    diagonal: Tensor | float,
    rounds: int,
) -> Tensor:
    """Approach the posterior mean under the smooth prior, with a stiffness by opponent channel."""

    def apply(pictures: Tensor) -> Tensor:
        bend = _laplacian(to_opponent(pictures[0]))
        prior = from_opponent(Restoration(stiffness * (bend + _laplacian(bend)))).image
        return (precision_times(pictures[0]) + prior)[None]

    residual = information - apply(start[None])
    step = conjugate_gradients(apply, residual, rounds=rounds, diagonal=diagonal)
    return start + step.solution[0]


def _laplacian(picture: Tensor) -> Tensor:
    """Sum each pixel's excess over its neighbours."""
    total = torch.zeros_like(picture)
    for axis in range(1, picture.ndim):
        slope = picture.diff(1, axis)
        total.narrow(axis, 1, slope.shape[axis]).add_(slope)
        total.narrow(axis, 0, slope.shape[axis]).sub_(slope)
    return total
