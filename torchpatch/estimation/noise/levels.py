"""One number or one line for each picture of a batch, where a method cannot follow more.

NaN means unknown.
"""

import math
from functools import partial

from torch import Tensor

from torchpatch.estimation.noise.channels import find_mixings
from torchpatch.estimation.noise.clipping import sigma_on_paper
from torchpatch.estimation.noise.measuring import Measurement, measurable
from torchpatch.estimation.noise.pca import pca_sigma
from torchpatch.estimation.noise.photon import poisson_gaussian
from torchpatch.estimation.noise.recognising import AGREEMENT, are_white, vary, white_levels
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
        lambda left: [pca_sigma(picture) or None for picture in left],
        lambda left: among(~(_whole(left) & measurable(left[0, :1])), left, white_sigmas),
    ]
    return in_turn(pictures, steps, partial(_by_meter, correlated=correlated))


def _whole(pictures: Tensor) -> Tensor:
    return pictures.flatten(1).sum(1).isfinite()


def _by_meter(pictures: Tensor, correlated: bool) -> list[float]:
    steps = [
        lambda left: [None if varies else 0.0 for varies in vary(left).tolist()],
        lambda left: among(are_white(left) | (sigma_on_paper(left) > 0), left, white_levels),
    ]

    def measured(in_colour: bool, places: list[int]) -> list[float]:
        own = picked(pictures, places)
        own = own if in_colour else own[:, None, :4].flatten(2, 3)  # As one long grey picture.
        return in_turn(Measurement.of(own), steps, _most_harmful if correlated else _finest)

    if pictures.shape[1] != 3:
        return measured(False, list(range(len(pictures))))
    return by_key([mixing is None for mixing in find_mixings(pictures)], measured)


def _most_harmful(measurement: Measurement) -> list[float]:
    return [float(noise.independent().sigma) for noise in measurement.models()]


def _finest(measurement: Measurement) -> list[float]:
    reads = (float(noise.spectrum[:, 0].mean().sqrt()) for noise in measurement.models())
    pairs = zip(reads, white_sigmas(measurement.pictures), strict=True)
    return [read if read > count * math.exp(2 * AGREEMENT) else count for read, count in pairs]


def find_photons(pictures: Tensor) -> list[PoissonGaussian | None]:
    """Return photon noise for each picture or volume that clearly has it."""
    return among(_whole(pictures) & measurable(_slices(pictures)[0]), pictures, _photons)


def _slices(pictures: Tensor) -> Tensor:
    return pictures.flatten(1, -2)[:, None]


def _photons(pictures: Tensor) -> list[PoissonGaussian | None]:
    # A blurred volume without negative values is light through a microscope, however faint the
    # growth of its noise.
    counted = (pictures.flatten(1).amin(1) >= 0).cpu() & (pictures.ndim == 5)
    if not counted.all():
        colour = pictures.shape[1] == 3 and measurable(pictures[0])
        counted |= Measurement.of(pictures if colour else _slices(pictures)).reading.photons > 0
    return among(counted, pictures, lambda own: [one.photons() for one in poisson_gaussian(own)])
