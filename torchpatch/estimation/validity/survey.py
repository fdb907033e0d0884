"""A cheap look at a batch, which says where a full search for invalid samples is worth its time."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.chunks import slices
from torchpatch.backends.devices import in_rising_order
from torchpatch.estimation.noise.batching import to_numpy
from torchpatch.observation.layout import float_type
from torchpatch.ops.sampling import scattered

PROBES = 8192  # An overlay on a thousandth of the pixels then shows eight times.
LINE_PROBES = 24  # A line is compared at so many places. Noise of one step never agrees at all.
SLAB = 2**20  # So many values are converted to floats at a time.
BULK = 0.03  # The bulk of a channel leaves out this share at each end. A lamp covers less.
PILE, FEWEST = 3.0, 6  # A pile's least count over that of the values beside it, and in all.
# In widths of the bulk. A star of 50 costs `EPLL` 0.1 dB elsewhere, and one of 5000 costs 8 dB.
GLARE, GLARE_PROBES = 50.0, 256
BESIDE = 8.0  # In least gaps. The levels of a stretched histogram are closer than this.
MOST_PILES = 4  # A surround, a fill value and two overlays.


class Survey(NamedTuple):
    """What a sample of each entry shows.

    Attributes:
        overshoot: How far the extremes lie beyond their channel's bulk, in widths of that bulk.
        piled: Whether some value is far more common than those beside it.
        lined: Whether some row or column may be constant.
    """

    overshoot: np.ndarray
    piled: np.ndarray
    lined: np.ndarray

    @classmethod
    def of(cls, pictures: Tensor, measured: Tensor | None) -> "Survey":
        """Look at `(batch, channels, *space)` data of any dtype, with one wait for its device."""
        known = None if measured is None else measured.expand(pictures.shape)
        probes = real_values(
            _probed(pictures, PROBES), None if known is None else _probed(known, PROBES)
        )
        sample, lows, highs, lined = to_numpy(
            probes, *_extremes(pictures, known), _has_constant_line(pictures)
        )
        with np.errstate(all="ignore"):
            low, high = (end.astype(float) for end in bulk_of(sample))
            overshoot = np.fmax(highs - high, low - lows) / (high - low)
        piled = [bool(piles(own.sum(0, dtype=float) if len(own) > 1 else own[0])) for own in sample]
        return cls(np.fmax.reduce(overshoot, 1, initial=0), np.array(piled), lined)


def real_values(pictures: Tensor, known: Tensor | None = None) -> Tensor:
    """Return floats, NaN where unknown. Complex channels give their real, then imaginary parts."""
    values = pictures.detach().to(float_type(pictures.dtype, pictures.device))
    parts = [values.real, values.imag] if values.is_complex() else [values]
    parts = parts if known is None else [part.where(known, torch.nan) for part in parts]
    return torch.cat(parts, 1) if len(parts) > 1 else parts[0]


def bulk_of(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the bulk along the last axis. NaN is left out."""
    ordered, last = np.sort(sample), (~np.isnan(sample)).sum(-1, keepdims=True) - 1
    cut = (BULK * last).astype(int)
    low, high = (np.take_along_axis(ordered, index, -1)[..., 0] for index in (cut, last - cut))
    return low, high


def without_glare(pictures: Tensor) -> Tensor:
    """Clip what lies vastly beyond its channel's bulk, so that a mean and a variance are robust.

    Ordinary pictures come back as they are.
    """
    ordered = in_rising_order(_probed(pictures.detach(), GLARE_PROBES))
    shape, cut = (*pictures.shape[:2], *[1] * (pictures.ndim - 2)), int(BULK * ordered.shape[-1])
    low, high = ordered[..., cut].view(shape), ordered[..., -1 - cut].view(shape)
    reach = (GLARE * (high - low)).where(high > low, torch.inf)
    return pictures.clamp(low - reach, high + reach)


def _probed(pictures: Tensor, count: int) -> Tensor:
    """Return `(batch, channels, samples)`, without a copy of pictures whose channels lie last."""
    flat, places = scattered(pictures[0, 0], count), list[Tensor]()
    if pictures.is_contiguous() and pictures.is_floating_point():
        return pictures.flatten(2).index_select(2, flat)
    for length in reversed(pictures.shape[2:]):
        flat, places = flat // length, [flat % length, *places]
    index: list[slice | Tensor] = [slice(None), slice(None), *places]
    return pictures[tuple(index)]


def piles(sample: np.ndarray) -> list[float]:
    """Return the values that are far more common than those beside them, the likeliest first."""
    rising = np.sort(sample)
    if not (rising[FEWEST - 1 :] == rising[: 1 - FEWEST]).any():
        return []
    values, counts = np.unique(rising[~np.isnan(rising)], return_counts=True)
    gaps = np.diff(values.astype(float))
    close = gaps <= BESIDE * gaps.min(initial=np.inf)
    beside = np.maximum(np.r_[0, counts[:-1] * close], np.r_[counts[1:] * close, 0])
    piled = np.flatnonzero(counts >= (PILE * beside).clip(FEWEST))
    # The flat colours of a drawing must not crowd out an overlay, which tends to be an extreme.
    ranks = counts[piled] + len(sample) * np.isin(piled, (0, len(values) - 1))
    return values[piled[np.argsort(-ranks)[:MOST_PILES]]].tolist()


def _extremes(pictures: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor]:
    lows, highs = [], []
    for rows in slices(pictures.shape[2], pictures[:, :, 0].numel(), SLAB):
        slab = pictures[:, :, rows].contiguous()  # Channels that lie last are slow to reduce.
        own = real_values(slab, None if known is None else known[:, :, rows])
        axes = tuple(range(2, own.ndim))
        lows.append((own if known is None else own.nan_to_num(math.inf)).amin(axes))
        highs.append((own if known is None else own.nan_to_num(-math.inf)).amax(axes))
    return torch.stack(lows).amin(0), torch.stack(highs).amax(0)


def _has_constant_line(pictures: Tensor) -> Tensor:
    found = torch.zeros(len(pictures), dtype=torch.bool, device=pictures.device)
    for lines in (pictures, pictures.mT) if pictures.ndim > 3 else ():
        if lines.shape[-1] >= LINE_PROBES:
            probes = real_values(lines[..., :: lines.shape[-1] // LINE_PROBES])
            found |= (probes.amin(-1) == probes.amax(-1)).flatten(1).any(1)
    return found
