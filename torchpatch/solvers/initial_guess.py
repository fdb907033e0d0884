"""A first guess at a picture that was not measured pixel by pixel."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpatch.engine.convolution import Convolution
from torchpatch.engine.problem import Problem
from torchpatch.ops.conjugate_gradients import improve
from torchpatch.ops.filters import box_mean, laplacian
from torchpatch.ops.resampling import downsample, upsample
from torchpatch.solvers.colour import to_channels, to_opponent
from torchpatch.solvers.edge_directed import follow_edges, lattice_of
from torchpatch.solvers.spectral_fill import continue_textures

SMOOTHING_ROUNDS = 4
# A Gaussian prior that penalises slope and curvature, chosen on train_cc0.
STIFFNESS, CHROMA_STIFFNESS = 2.0, 20.0
MASK_ROUNDS, MIXED_ROUNDS = 40, 150  # What lies beyond a blurred border converges slowly.
MARGIN_ROUNDS = 48
LEAST_NOISE = 1e-5  # Keeps the equations within float32.


def smooth_fill(data: Tensor, known: Tensor) -> Tensor:
    """Fill missing pixels from coarse to fine, close to the smoothest surface through the rest."""
    weight = known.to(data.dtype)
    if max(data.shape[1:]) == 1:
        return data * weight
    share = downsample(weight, 2, data.ndim - 1)
    coarse = smooth_fill(
        downsample(data * weight, 2, data.ndim - 1) / share.clamp(min=1e-6), share > 0
    )
    filled = data.where(known, upsample(coarse, data.shape[1:]))
    for _ in range(SMOOTHING_ROUNDS):
        filled = data.where(known, box_mean(filled, (3,) * (data.ndim - 1)))
    return filled


def first_guess(problem: Problem, effort: float = 1.0) -> Tensor:
    """Return a quick estimate, with the data wherever a pixel has its own.

    `effort` is a factor on the rounds of each solver.
    """
    data, known, system = problem.data, problem.known, problem.system
    stiffness = data.new_full((len(data), *[1] * problem.ndim), STIFFNESS)
    if system is not None and system.convolution is not None:
        return _smooth_inverse(system.convolution, round(effort * MARGIN_ROUNDS))
    if system is not None:
        apply = _with_smooth_prior(system.precision_times, stiffness)
        return improve(data, apply, system.information, round(effort * MIXED_ROUNDS))
    if known is None:
        return data
    if (known.any(0) & ~known.all(0)).any():  # The channels fill each other's gaps.
        stiffness[1:] *= CHROMA_STIFFNESS
    precision = 1 / problem.pixel_noise(LEAST_NOISE)
    neighbours = 2 * problem.ndim
    diagonal = precision + stiffness.mean() * neighbours * (neighbours + 2)
    apply = _with_smooth_prior(precision.mul, stiffness)
    rounds = round(effort * MASK_ROUNDS)
    guess = improve(smooth_fill(data, known), apply, precision * data, rounds, diagonal)
    if lattice := lattice_of(known):
        guess = follow_edges(guess, lattice)
    elif not is_mosaic(known):
        guess = continue_textures(problem, guess, effort)
    return data.where(known, guess)


def is_mosaic(known: Tensor) -> bool:
    """Return whether most measured pixels lack some of their channels."""
    return bool(2 * known.all(0).sum() < known.any(0).sum())


def _smooth_inverse(blur: Convolution, rounds: int) -> Tensor:
    """Undo a blur under the smooth prior, whose precision is known for each frequency."""
    values = blur.data if blur.seen is None else smooth_fill(blur.data, blur.seen > 0)
    bend = values.new_zeros(())
    for length, kept in zip(values.shape[1:], blur.spectrum.shape, strict=True):
        angles = torch.arange(kept, device=values.device).to(values) * (torch.pi / length)
        bend = bend[..., None] + 4 * angles.sin().square()
    # A kernel that sums to zero leaves the mean to the prior.
    return blur.explain(values, STIFFNESS * (bend + bend.square()) + LEAST_NOISE, rounds)


def _with_smooth_prior(
    precision_times: Callable[[Tensor], Tensor], stiffness: Tensor
) -> Callable[[Tensor], Tensor]:
    """Add the smooth prior's precision to the data's, with a stiffness by opponent channel."""

    def apply(picture: Tensor) -> Tensor:
        bend = laplacian(to_opponent(picture), picture.ndim - 1)
        return precision_times(picture) + to_channels(
            stiffness * (bend + laplacian(bend, bend.ndim - 1))
        )

    return apply
