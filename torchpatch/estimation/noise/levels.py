"""One sigma for each picture, where a method can use no more.

NaN in a picture means an unknown sample.
"""

import math
from functools import partial

from torch import Tensor

from torchpatch.backends.devices import nanmedian
from torchpatch.estimation.noise.channels import find_mixings
from torchpatch.estimation.noise.measuring import Measurement, measurable
from torchpatch.estimation.noise.pca import pca_sigmas
from torchpatch.estimation.noise.score import EVEN_ODDS
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.ops.batches import among, by_key, in_turn, only, picked

AGREEMENT = 0.15  # Within this of a robust log sigma, the DCT estimate is the more exact.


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
        lambda left: [None if v else 0.0 for v in left.blocks.varies.flatten(1).any(1).tolist()],
        lambda left: among(_look_white(left), left, white_levels),
    ]

    def measured(in_colour: bool, places: list[int]) -> list[float]:
        own = picked(pictures, places)
        own = own if in_colour else own[:, None, :4].flatten(2, 3)  # Channels become one picture.
        return in_turn(Measurement.of(own), steps, _equivalent_white if correlated else _finest)

    if pictures.shape[1] != 3:
        return measured(False, list(range(len(pictures))))
    return by_key([mixing is None for mixing in find_mixings(pictures)], measured)


def _equivalent_white(measurement: Measurement) -> list[float]:
    return [float(noise.independent().sigma) for noise in measurement.models(cautious=False)]


def _finest(measurement: Measurement) -> list[float]:
    predicted = (float(noise.spectrum[:, 0].mean().sqrt()) for noise in measurement.models())
    pairs = zip(predicted, white_sigmas(measurement.pictures), strict=True)
    return [own if own > by_dct * math.exp(2 * AGREEMENT) else by_dct for own, by_dct in pairs]


def _look_white(measurement: Measurement) -> Tensor:
    white, photons = measurement.prediction.white, measurement.prediction.photons
    return (white > photons.clamp(min=EVEN_ODDS)) | (measurement.paper_sigma > 0)


def white_levels(measurement: Measurement) -> list[float]:
    """Return the sigmas of white noise. Clipping and borders fool the DCT, not the network."""
    sigmas = only(measurement.unclipped_sigmas, measurement.blocks.varies).flatten(1)
    predicted, on_paper = nanmedian(sigmas, 1), measurement.paper_sigma
    by_dct = among(on_paper.isnan(), measurement.pictures, white_sigmas)
    return list(map(refined, predicted.fmin(on_paper).tolist(), by_dct))


def refined(robust: float, exact: float | None) -> float:
    """Return the more exact of two estimates of a sigma, unless something has fooled it."""
    return exact if exact and robust and abs(math.log(exact / robust)) < AGREEMENT else robust
