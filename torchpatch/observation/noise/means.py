"""The noise of a weighted mean of captures."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.observation.noise.correlated import Correlated
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.measured import Measured
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.poisson import PoissonGaussian


def mean_of(models: Sequence[Noise], level: float) -> tuple[list[float], Noise] | None:
    """Return the best weights for a picture of this mean `level`, and the noise that they leave.

    None means that the captures are better merged pixel by pixel.
    """
    shaped = [model for model in models if not isinstance(model, White)]
    photons = [model.photons() for model in shaped]
    if not shaped or not all(
        _variance(model, level) > 0 for model in models if model not in shaped
    ):
        return None
    counted = all(photons) and len({model.black_level for model in photons if model}) == 1
    kinds = {type(model) for model in shaped}
    if not counted and kinds != {Correlated} and not (kinds == {Measured} and shaped == models):
        return None
    precisions = [1 / _variance(model, level) for model in models]
    weights = [precision / sum(precisions) for precision in precisions]
    pairs = [(weight**2, model) for weight, model in zip(weights, models, strict=True)]
    white = sum(share * _variance(m, level) for share, m in pairs if isinstance(m, White))
    if counted:
        return weights, _photons(pairs, white, level)
    if kinds == {Correlated}:
        return weights, _correlated([(s, m) for s, m in pairs if isinstance(m, Correlated)], white)
    spectra = [share * model.spectrum for share, model in pairs if isinstance(model, Measured)]
    assert isinstance(shaped[0], Measured)
    return weights, Measured(torch.stack(spectra).sum(0), shaped[0].profile)


def _variance(model: Noise, level: float) -> float:
    if photons := model.photons():
        return (
            photons.gain * max(level - photons.black_level, photons.gain / 2)
            + photons.read_variance
        )
    return float(model.sigma) ** 2


def _photons(pairs: Sequence[tuple[float, Noise]], white: float, level: float) -> PoissonGaussian:
    models = [(share, photons) for share, model in pairs if (photons := model.photons())]
    gain = sum(share * model.gain for share, model in models)
    read = white + sum(share * model.read_variance for share, model in models)
    return PoissonGaussian(gain, read, models[0][1].black_level, level=level)


def _correlated(pairs: Sequence[tuple[float, Correlated]], white: float) -> Correlated:
    channels, _, *lags = map(max, zip(*(m.covariance.shape for _, m in pairs), strict=True))

    def padded(covariance: Tensor) -> Tensor:
        if len(covariance) < channels:
            apart = torch.eye(channels, dtype=covariance.dtype, device=covariance.device)
            covariance = covariance * apart[(..., *[None] * len(lags))]
        gaps = [(n - m) // 2 for n, m in zip(lags, covariance.shape[2:], strict=True)]
        return functional.pad(covariance, [gap for gap in reversed(gaps) for _ in range(2)])

    first = pairs[0][1]
    total = padded(first.covariance.new_full([1] * first.covariance.ndim, white))
    for share, model in pairs:
        total = total + share * padded(model.covariance)
    return Correlated(total, ndim=len(lags), profile=first.profile, rough=first.rough)
