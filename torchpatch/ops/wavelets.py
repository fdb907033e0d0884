"""Averaging a signal over stretches far longer than a patch."""

from torch import Tensor

from torchpatch.backends.indexing import mirror_index

MOST_LEVELS = 8  # Stretches of some hundred samples, about a tile's halo.
CAUTION = 1.3  # On the noise variance, because the pilot holds some of the same noise.
# Haar's wavelet suits jumps, and Daubechies' next one slopes. Each sums to one.
LOW_PASSES = (
    (0.5, 0.5),
    tuple(tap / 8 for tap in (1 + 3**0.5, 3 + 3**0.5, 3 - 3**0.5, 1 - 3**0.5)),
)


def wavelet_wiener(data: Tensor, pilot: Tensor, noise_variance: Tensor) -> Tensor:
    """Filter `(..., samples)` in undecimated wavelet frames, with gains from a pilot."""
    length = data.shape[-1]
    levels = min(length.bit_length() - 1, MOST_LEVELS)
    margin = 2 ** (levels + 1)
    mirrored = mirror_index(length, margin, data.device)
    noise = (CAUTION * noise_variance).expand_as(data)
    data, pilot, noise = data[..., mirrored], pilot[..., mirrored], noise[..., mirrored]
    haar, daubechies = (_filter(data, pilot, noise, low, 1, levels) for low in LOW_PASSES)
    return haar.lerp(daubechies, 0.5)[..., margin : margin + length]


def _filter(
    data: Tensor, pilot: Tensor, noise: Tensor, low: tuple[float, ...], gap: int, levels: int
) -> Tensor:
    if not levels:
        return data
    high = tuple(tap * (-1) ** index for index, tap in enumerate(reversed(low)))
    noise, energy = (
        _convolve(noise, tuple(t * t for t in low), gap),
        _convolve(pilot, high, gap) ** 2,
    )
    detail = _convolve(data, high, gap) * energy / (energy + noise)
    coarse = _convolve(data, low, gap), _convolve(pilot, low, gap)
    smooth = _filter(*coarse, noise, low, 2 * gap, levels - 1)
    return _convolve(smooth, low, -gap) + _convolve(detail, high, -gap)


def _convolve(signal: Tensor, taps: tuple[float, ...], gap: int) -> Tensor:
    """Convolve with taps that lie `gap` apart. A negative gap gives the adjoint."""
    terms = [tap * signal.roll(index * gap, -1) for index, tap in enumerate(taps)]
    return sum(terms[1:], terms[0])
