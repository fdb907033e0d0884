"""One sigma or one Poisson-Gaussian model for each picture, where a method can use no more.

NaN in a picture means an unknown sample.
"""

import math
from functools import partial

from torch import Tensor

from torchpatch.estimation.noise.channels import find_mixings
from torchpatch.estimation.noise.measuring import Measurement, measurable
from torchpatch.estimation.noise.pca import pca_sigmas
from torchpatch.estimation.noise.photon import poisson_gaussian
from torchpatch.estimation.noise.selection import AGREEMENT, are_white, vary, white_levels
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.ops.batches import among, by_key, in_turn, picked


def scalar_sigma(picture: Tensor, *, correlated: bool = False) -> float:
    """Do as `scalar_sigmas` does, for one picture."""
    return scalar_sigmas(picture[None], correlated=correlated)[0]


def scalar_sigmas(pictures: Tensor, *, correlated: bool = False) -> list[float]:
    """Return one sigma for each picture.

    It is that of the finest scale. If the noise may be `correlated`, it is that of the white noise
    that does as much harm.
    """
    steps = [
        lambda left: [sigma or None for sigma in pca_sigmas(left)],
        lambda left: among(~(_complete(left) & measurable(left[0, :1])), left, white_sigmas),
    ]
    return in_turn(pictures, steps, partial(_by_network, correlated=correlated))


def _complete(pictures: Tensor) -> Tensor:
    return pictures.flatten(1).sum(1).isfinite()


def _by_network(pictures: Tensor, correlated: bool) -> list[float]:
    steps = [
        lambda left: [None if varies else 0.0 for varies in vary(left).tolist()],
        lambda left: among(are_white(left) | (left.paper_sigma > 0), left, white_levels),
    ]

    def measured(in_colour: bool, places: list[int]) -> list[float]:
        own = picked(pictures, places)
        own = own if in_colour else own[:, None, :4].flatten(2, 3)  # Channels become one picture.
        return in_turn(Measurement.of(own), steps, _equivalent_white if correlated else _finest)

    if pictures.shape[1] != 3:
        return measured(False, list(range(len(pictures))))
    return by_key([mixing is None for mixing in find_mixings(pictures)], measured)


def _equivalent_white(measurement: Measurement) -> list[float]:
    return [float(noise.independent().sigma) for noise in measurement.models()]


def _finest(measurement: Measurement) -> list[float]:
    predicted = (float(noise.spectrum[:, 0].mean().sqrt()) for noise in measurement.models())
    pairs = zip(predicted, white_sigmas(measurement.pictures), strict=True)
    return [own if own > by_dct * math.exp(2 * AGREEMENT) else by_dct for own, by_dct in pairs]


def find_photons(pictures: Tensor) -> list[PoissonGaussian | None]:
    """Return photon noise for each picture or volume that clearly has it."""
    return among(_complete(pictures) & measurable(_slices(pictures)[0]), pictures, _photons)


def _slices(pictures: Tensor) -> Tensor:
    return pictures.flatten(1, -2)[:, None]


def _photons(pictures: Tensor) -> list[PoissonGaussian | None]:
    # A blurred volume without negative values counts photons through a microscope, however little
    # its noise grows.
    counted = (pictures.flatten(1).amin(1) >= 0).cpu() & (pictures.ndim == 5)
    if not counted.all():
        colour = pictures.shape[1] == 3 and measurable(pictures[0])
        counted |= Measurement.of(pictures if colour else _slices(pictures)).prediction.photons > 0
    return among(counted, pictures, lambda own: [one.photons() for one in poisson_gaussian(own)])
