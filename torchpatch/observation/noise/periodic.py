"""Periodic noise: interference and mains hum, as sinusoids of any direction and frequency."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.backends.chunks import slices
from torchpatch.backends.devices import widen
from torchpatch.observation.fields import finite
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.layered import Layered, Part
from torchpatch.observation.noise.model import Noise
from torchpatch.ops.filters import box_mean

Frequencies = Sequence[Sequence[float]]

# Amplitudes and phases are fitted in pieces of this side, by dimension. The sides divide those of
# a large picture's sample, so no piece spans a seam, and a tile need not know where it lies.
PIECE = {1: 4096, 2: 128, 3: 32}
NEIGHBOURHOOD = {1: 49, 2: 7, 3: 5}  # A box of 50 to 125 samples gives their variance within 20%.
ROUNDS = 2  # The weights hardly change after the first fit has left the waves out of them.
QUIETEST = 1e-8  # No local variance counts as less, over the square of the largest detail.
AT_ONCE = 2**22  # So many values of the sinusoids are in memory together.


class Periodic(Layered):
    """Sinusoids on top of other noise, whose deviation is `rest`.

    Each row of `frequencies` is one sinusoid's cycles per sample along the space axes. Its
    amplitude and phase are fitted to each channel. `amplitudes` say only how strong the noise is.

    Examples:
        >>> Periodic([[0.25, 0.0]], [3.0], rest=1).describe()
        'interference of amplitude 3 with a period of 4 samples'
    """

    def __init__(
        self, frequencies: Frequencies, amplitudes: Sequence[float], *, rest: float = 0.0
    ) -> None:
        lines = finite(frequencies, "frequencies")
        heights = finite(amplitudes, "amplitudes", at_least=0)
        if lines.ndim != 2 or heights.shape != lines.shape[:1] or not lines.any(1).all():
            raise ValueError(
                "each amplitude needs a row of frequencies that are not all zero, "
                f"got {lines.tolist()} for {heights.tolist()}"
            )
        self.frequencies: Frequencies = tuple(map(tuple, lines.tolist()))
        self.amplitudes: Sequence[float] = tuple(heights.tolist())
        rest = float(finite(rest, "rest", at_least=0))
        self.sigma = math.hypot(self._deviation(), rest)
        self.inner: tuple[Noise, ...] = (White(rest),)

    def split(self, data: Tensor) -> list[Part]:
        """Return the data less the sinusoids that it shows."""
        return [Part(data.where(_clipped(data.detach()), data - self.waves(data)))]

    def waves(self, data: Tensor) -> Tensor:
        """Return the sinusoids that `(channels, *space)` data shows, continued across its gaps."""
        space = data.shape[1:]
        if len(space) != len(self.frequencies[0]):
            raise ValueError(
                f"the frequencies are for {len(self.frequencies[0])} space axes, "
                f"got data of extent {tuple(space)}"
            )
        usable, waves = usable_samples(data.detach()), torch.zeros_like(data)
        for box in piece_boxes(space):
            values = 2 * len(self.frequencies) * data[0][box].numel()
            for channels in slices(len(data), values, AT_ONCE):
                place = (channels, *box)
                waves[place] = fit_waves(data[place], usable[place], self.frequencies).waves
        return waves

    def variance(self, signal: Tensor) -> Tensor:
        """See `Noise.variance`."""
        return widen(super().variance(signal)) + self._deviation() ** 2

    def describe(self) -> str:
        """Return a few plain words for users."""
        amplitude, frequency = max(zip(self.amplitudes, self.frequencies, strict=True))
        period, others = 1 / math.hypot(*frequency), len(self.amplitudes) - 1
        more = f", and {others} weaker" if others else ""
        return (
            f"interference of amplitude {amplitude:.3g} with a period of {period:.3g} samples{more}"
        )

    def _deviation(self) -> float:
        return math.hypot(*self.amplitudes) / math.sqrt(2)

    def __repr__(self) -> str:
        lines = [[round(along, 5) for along in frequency] for frequency in self.frequencies]
        amplitudes = ", ".join(f"{amplitude:.4g}" for amplitude in self.amplitudes)
        return f"Periodic({lines}, [{amplitudes}], inner={self.inner[0]!r})"


class WaveFit(NamedTuple):
    """Sinusoids fitted to `(planes, *space)`.

    Attributes:
        amplitudes: `(planes, 2, sinusoids)`, those of the cosines and of the sines.
        waves: The sum of the sinusoids.
        filtered: `(planes, 2, sinusoids, *space)`, the cosines and sines after `high_pass`.
        residual: What the sinusoids leave of the planes after `high_pass`.
        weights: In proportion to one over the residual's local variance.
    """

    amplitudes: Tensor
    waves: Tensor
    filtered: Tensor
    residual: Tensor
    weights: Tensor


def fit_waves(planes: Tensor, usable: Tensor, frequencies: Frequencies) -> WaveFit:
    """Fit sinusoids by iteratively reweighted least squares, so that the quiet places decide.

    The scene's shading would leak into them, so data and sinusoids pass the same high-pass filter.
    """
    ndim = planes.ndim - 1
    period = 1 / min(max(map(abs, frequency)) for frequency in frequencies)
    side = max(round(period), 3) | 1
    angles = torch.stack([phases(frequency, planes) for frequency in frequencies])
    basis = torch.cat([angles.cos(), angles.sin()])
    filtered = high_pass(basis[None], usable[:, None], side, ndim)
    residual = detail = high_pass(planes, usable, side, ndim)
    identity = torch.eye(len(basis), dtype=planes.dtype, device=planes.device)
    for _ in range(ROUNDS):
        weights = local_precisions(residual.detach(), usable, side, ndim)
        weighted = (filtered * weights[:, None]).flatten(2)
        gram = weighted @ filtered.flatten(2).mT
        # The ridge decides where the data cannot: for a sine at the Nyquist frequency, or in a gap.
        ridge = 1e-5 * gram.amax((1, 2), keepdim=True) + 1e-20
        right = weighted @ detail.flatten(1)[..., None]
        amplitudes = torch.linalg.solve_ex(gram + ridge * identity, right).result.mT.nan_to_num(0)
        residual = detail - (amplitudes @ filtered.flatten(2)).view(detail.shape)
    waves = (amplitudes @ basis.flatten(1)).view(detail.shape)
    pairs = amplitudes.view(len(planes), 2, -1)
    return WaveFit(pairs, waves, filtered.unflatten(1, (2, -1)), residual, weights)


def phases(frequency: Sequence[float], planes: Tensor) -> Tensor:
    """Return a sinusoid's phase at each sample of a plane."""
    angles = planes.new_zeros(())
    for along, length in zip(frequency, planes.shape[1:], strict=True):
        steps = torch.arange(length, dtype=planes.dtype, device=planes.device)
        angles = angles[..., None] + 2 * math.pi * along * steps
    return angles


def high_pass(values: Tensor, usable: Tensor, side: int, ndim: int) -> Tensor:
    """Return each usable sample less the mean of those in a box around it, and zero elsewhere."""
    values, box = values.where(usable, 0), (side,) * ndim
    share = box_mean(usable.to(values.dtype), box).clamp(min=1e-6)
    return (values - box_mean(values, box) / share) * usable


def local_precisions(detail: Tensor, usable: Tensor, side: int, ndim: int) -> Tensor:
    """Return one over the local variance of the usable samples, in units of the largest."""
    axes, box = tuple(range(-ndim, 0)), (max(side, NEIGHBOURHOOD[ndim]),) * ndim
    unit = detail.abs().amax(axes, keepdim=True).clamp(min=torch.finfo(detail.dtype).tiny)
    # A sample among gaps has little detail only because it is its own mean, so it counts little.
    share = box_mean(usable.to(detail.dtype), box)
    return usable * share.square() / (box_mean((detail / unit).square(), box) + QUIETEST)


def usable_samples(planes: Tensor) -> Tensor:
    """Mark what can show a wave in `(planes, *space)`. Gaps arrive as NaN or as exactly zero."""
    return planes.isfinite() & (planes != 0) & ~_clipped(planes)


def piece_boxes(space: Sequence[int]) -> list[tuple[slice, ...]]:
    """Return the boxes of the pieces that make up a picture."""
    spans = []
    for length in space:
        count = max(length // PIECE[len(space)], 1)
        edges = [length * index // count for index in range(count + 1)]
        spans.append([slice(*ends) for ends in itertools.pairwise(edges)])
    return list(itertools.product(*spans))


def _clipped(planes: Tensor) -> Tensor:
    """Mark the runs at a plane's extremes, where clipping has hidden the waves."""
    axes = tuple(range(1, planes.ndim))
    extreme = planes == planes.nan_to_num(-math.inf).amax(axes, keepdim=True)
    extreme |= planes == planes.nan_to_num(math.inf).amin(axes, keepdim=True)
    pairs = pad(extreme[..., 1:] & extreme[..., :-1], [1, 1])
    return pairs[..., 1:] | pairs[..., :-1]
