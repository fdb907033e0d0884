"""A first guess at pictures that were not measured pixel by pixel."""

from collections.abc import Callable

from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, in_order
from torchpatch.engine.batch import ProblemBatch
from torchpatch.engine.convolution import STIFFNESS, Convolution
from torchpatch.engine.problem import Problem
from torchpatch.ops.batches import picked, places_by_key
from torchpatch.ops.colour import to_channels, to_opponent
from torchpatch.ops.conjugate_gradients import improve
from torchpatch.ops.filters import box_mean, laplacian
from torchpatch.ops.resampling import downsample, upsample
from torchpatch.solvers.edge_directed import find_lattices, follow_edges
from torchpatch.solvers.spectral_fill import continue_textures

SMOOTHING_ROUNDS = 4
CHROMA_STIFFNESS = 20.0  # A factor on the smooth prior, for colour differences. From train_cc0.
MASK_ROUNDS, MIXED_ROUNDS = 40, 150  # What lies beyond a blurred border converges slowly.
MARGIN_ROUNDS = 48
LEAST_NOISE = 1e-5  # Keeps the equations within float32.


def smooth_fill(data: Tensor, known: Tensor, ndim: int | None = None) -> Tensor:
    """Fill missing pixels from coarse to fine, close to harmonic interpolation.

    Space is the last `ndim` axes, or else all but the first.
    """
    weight, ndim = known.to(data.dtype), ndim or data.ndim - 1
    if max(data.shape[-ndim:]) == 1:
        return data * weight
    total, share = downsample(data * weight, 2, ndim), downsample(weight, 2, ndim)
    coarse = smooth_fill(total / share.clamp(min=1e-6), share > 0, ndim)
    filled = data.where(known, upsample(coarse, data.shape[-ndim:]))
    for _ in range(SMOOTHING_ROUNDS):
        filled = data.where(known, box_mean(filled, (3,) * ndim))
    return filled


def first_guess(problem: Problem) -> Tensor:
    """Return `first_guesses` for a method that takes one picture at a time."""
    return first_guesses(problem._as_batch())[0]


def first_guesses(problem: ProblemBatch, effort: float = 1.0) -> Tensor:
    """Return quick estimates, with the data wherever a pixel has its own.

    `effort` is a factor on the rounds of each solver.
    """
    data, known, system = problem.data, problem.known, problem.system
    if system is not None and system.convolution is not None:
        return _smooth_inverse(system.convolution, round(effort * MARGIN_ROUNDS))
    stiffness = data.new_full((*data.shape[:2], *[1] * problem.ndim), STIFFNESS)
    if system is not None:
        apply = _with_smooth_prior(system.precision_times, stiffness)
        return improve(data, apply, system.information, round(effort * MIXED_ROUNDS))
    if known is None:
        return data
    # Where a pixel lacks only some channels, smooth colour differences let the others fill it.
    in_part = (known.any(1, True) & ~known.all(1, True)).any(problem.axes, True)
    stiffness[:, 1:] *= 1 + (CHROMA_STIFFNESS - 1) * in_part
    precision, neighbours = 1 / problem.pixel_noise(LEAST_NOISE), 2 * problem.ndim
    diagonal = precision + stiffness.mean(1, True) * (neighbours * (neighbours + 2))
    apply, rounds = _with_smooth_prior(precision.mul, stiffness), round(effort * MASK_ROUNDS)
    smooth = improve(
        smooth_fill(data, known, problem.ndim), apply, precision * data, rounds, diagonal
    )

    patterns = zip(find_lattices(known), are_mosaics(known).tolist(), strict=True)
    groups, guesses = places_by_key(list(patterns)), []
    for (lattice, mosaic), places in groups.items():
        guess = picked(smooth, places)
        if lattice:
            guess = follow_edges(guess, lattice)
        elif not mosaic:
            guess = continue_textures(picked(problem, places), guess, effort)
        guesses.append(Restoration(guess))
    return data.where(known, in_order(guesses, list(groups.values())).image)


def are_mosaics(known: Tensor) -> Tensor:
    """Return, for each entry, whether most measured pixels lack some of their channels."""
    return 2 * known.all(1).flatten(1).sum(1) < known.any(1).flatten(1).sum(1)


def _smooth_inverse(blur: Convolution, rounds: int) -> Tensor:
    """Apply the Wiener filter of the smooth prior, whose precision is known for each frequency."""
    values = (
        blur.data if blur.seen is None else smooth_fill(blur.data, blur.seen > 0, blur.seen.ndim)
    )
    return blur.explain(values, blur.smooth_prior, rounds)


def _with_smooth_prior(
    precision_times: Callable[[Tensor], Tensor], stiffness: Tensor
) -> Callable[[Tensor], Tensor]:
    """Add the smooth prior's precision to the data's, with a stiffness by opponent channel."""

    def apply(pictures: Tensor) -> Tensor:
        bend = laplacian(to_opponent(pictures), pictures.ndim - 2)
        prior = stiffness * (bend + laplacian(bend, pictures.ndim - 2))
        return precision_times(pictures) + to_channels(prior)

    return apply
