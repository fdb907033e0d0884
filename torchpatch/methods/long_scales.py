"""Averaging a signal over stretches far longer than a patch."""

from torch import Tensor

from torchpatch.backends.indexing import mirror_index

MOST_LEVELS = 8  # Stretches of up to 256 samples, which a tile's halo covers.


def haar_wiener(data: Tensor, pilot: Tensor, noise_variance: Tensor) -> Tensor:
    """Filter `(channels, samples)` in the undecimated Haar frame, with gains from a pilot."""
    length = data.shape[1]
    levels = min(length.bit_length() - 1, MOST_LEVELS)
    mirrored = mirror_index(length, 2**levels, data.device)
    data, pilot, noise = (x.expand_as(data)[:, mirrored] for x in (data, pilot, noise_variance))
    details = []
    for level in range(levels):
        (data, detail), (pilot, expected) = _split(data, 2**level), _split(pilot, 2**level)
        noise = _split(noise, 2**level)[0] / 2
        details.append(detail * expected.square() / (expected.square() + noise))
    for level, detail in reversed(list(enumerate(details))):
        data = (data + detail + (data - detail).roll(-(2**level), 1)) / 2
    return data[:, 2**levels : 2**levels + length]


def _split(signal: Tensor, gap: int) -> tuple[Tensor, Tensor]:
    earlier = signal.roll(gap, 1)
    return (signal + earlier) / 2, (signal - earlier) / 2
