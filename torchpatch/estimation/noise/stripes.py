"""Detection of stripes: the fixed-pattern noise of rows or columns.

A sensor's stripes differ from the scene's: they run exactly along the rows, are as strong in every
part of the picture, and one row's offset says nothing of another's. A step is the difference
between the means of two adjacent rows, and a bend is the difference between two adjacent steps.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import median, nanmedian
from torchpatch.estimation.noise.batching import lower_median, to_numpy
from torchpatch.observation.noise.neighbourhoods import MAD_TO_SIGMA
from torchpatch.observation.noise.stripes import SHORTEST, Stripes
from torchpatch.ops.batches import only

PIECE = 128  # Rows are compared only within such squares, so that a mosaic's seams do no harm.
PIECES = 12  # At most so many squares are examined.
SMALLEST = 32  # On a shorter side, stripes cannot be told from chance.
# Simulated stripes on train_cc0 pass these with room to spare, and its own pictures fail several.
LEAST_COHERENCE = 1.6  # A piece shows stripes from this value of `Steps.coherence` on.
UNIFORMITY = 1.7  # A piece's strength may differ from the typical one by this factor.
MOST_PIECES = 0.75  # This share of the pieces must show the stripes.
NEXT_BEND = -0.5  # The most correlation of adjacent bends. Independent offsets give -2 / 3.
PERIODICITY = 0.25  # The most correlation of distant bends, beyond chance. Fences have more.
OVERSHOOT = 1.5  # The plain means may exceed the robust ones by this factor. Offsets give 1.
FAINTEST = 0.15  # Removing stripes under this share of the other noise's sigma gains under 0.1 dB.


def find_stripes(pictures: Tensor) -> list[Stripes | None]:
    """Return the stripes of each of `(pictures, channels, *space)`, if it clearly has any."""
    if pictures.ndim < 4 or min(pictures.shape[-2:]) < SMALLEST:
        return [None] * len(pictures)
    found: list[Stripes | None] = []
    for both in _rows_and_columns(pictures):
        rows, columns = (steps.strength() if steps.are_stripes() else 0.0 for steps in both)
        found.append(Stripes(rows, columns, rest=both[0].noise) if rows or columns else None)
    return found


def fit_stripes(pictures: Tensor) -> list[Stripes]:
    """Return the stripes of each of several pictures that are known to have some."""
    if pictures.ndim < 4 or min(pictures.shape[-2:]) < SHORTEST:
        raise ValueError(
            f"stripes need a picture of at least {SHORTEST} x {SHORTEST} pixels, "
            f"got shape {tuple(pictures.shape[2:])}"
        )
    found = []
    for index, both in enumerate(_rows_and_columns(pictures)):
        if not len(both[0].shared):
            low, high = (float(value) for value in pictures[index].detach().aminmax())
            raise ValueError(f"stripes need finite values that vary, got {low:g} to {high:g}")
        coherences = [lower_median(steps.coherence()) for steps in both]
        rows, columns = (
            steps.strength() if coherence >= min(LEAST_COHERENCE, max(coherences)) else 0.0
            for steps, coherence in zip(both, coherences, strict=True)
        )
        found.append(Stripes(rows, columns, rest=both[0].noise))
    return found


class Steps(NamedTuple):
    """The steps in the left and the right halves of one picture's usable pieces, on the host.

    Attributes:
        shared: `(pieces, rows - 1)`, the mean of the two halves' robust steps, in units of `unit`.
        plain: The steps with no guard against the scene.
        shared_sigma: `(pieces,)`, the standard deviation of the offsets that would give `shared`.
        chance_sigma: The same for half the halves' difference, which only noise and scene make.
        noise: The standard deviation of the noise within rows, in the picture's units.
        unit: A scale that keeps squares within float32.
    """

    shared: np.ndarray
    plain: np.ndarray
    shared_sigma: np.ndarray
    chance_sigma: np.ndarray
    noise: float
    unit: float

    def coherence(self) -> np.ndarray:
        """Return how much more each piece's halves share than they differ."""
        return self.shared_sigma / self.chance_sigma.clip(1e-7)

    def strengths(self) -> np.ndarray:
        """Return the offsets' standard deviation in each piece, in the picture's units."""
        return (
            np.sqrt((self.shared_sigma**2 - self.chance_sigma**2).clip(0), dtype=float) * self.unit
        )

    def strength(self) -> float:
        """Return the offsets' standard deviation."""
        return float(np.median(self.strengths()))

    def are_stripes(self) -> bool:
        """Return whether the steps come from the sensor."""
        pieces, length = self.shared.shape
        fewest = max(pieces / 2, min(pieces, 3), 1)
        # Chance gives more coherence when there are few rows.
        showing = (
            self.coherence() > LEAST_COHERENCE * max(PIECE / max(self.shared.size, 1), 1) ** 0.5
        )
        if showing.sum() < fewest or (strength := self.strength()) <= FAINTEST * self.noise:
            return False
        ratios = self.strengths() / strength
        showing &= (ratios < UNIFORMITY) & (ratios > 1 / UNIFORMITY)
        # A busy piece could not show stripes, so it does not count against them.
        telling = showing | (LEAST_COHERENCE * self.chance_sigma < strength / self.unit)
        if showing.sum() < max(MOST_PIECES * telling.sum(), fewest):
            return False
        # An offset moves every sample alike. Columns of print move a few of them much further.
        bends, plain = np.diff(self.shared[showing]), np.diff(self.plain[showing])
        if lower_median((plain * np.sign(bends)).sum(1) / abs(bends).sum(1)) > OVERSHOOT:
            return False
        # Clipping the bends at three of their sigmas stops real edges from dominating.
        bends = (bends / (7 * self.shared_sigma[showing, None])).clip(-1, 1)
        covariances = np.fft.irfft((abs(np.fft.rfft(bends, 2 * length)) ** 2).mean(0))
        correlations = covariances / covariances[0]
        # Pieces side by side repeat the same rows, so only one piece's length is sure.
        periodic = abs(correlations[3 : length // 2]).max() >= PERIODICITY + 2.5 / math.sqrt(length)
        return bool(correlations[1] < NEXT_BEND and not periodic)


def _rows_and_columns(pictures: Tensor) -> list[list[Steps]]:
    """Return each picture's steps between rows, and between columns."""
    pieces = _pieces(pictures.detach().flatten(1, -3))
    low, high = pieces.amin((2, 3), True), pieces.amax((2, 3), True)
    clipped = ((pieces == low) | (pieces == high)).float().mean((2, 3))
    spans = (high - low).flatten(1)
    usable = (spans > 0) & spans.isfinite()
    # Clipping hides stripes.
    usable &= clipped <= clipped.where(usable, 1).amin(1, keepdim=True).clamp(min=0.3)
    unit = spans.where(usable, 0).amax(1)
    pieces = ((pieces - low) / unit.view(-1, 1, 1, 1)).float()
    details = only(pieces.diff(dim=2)[:, :, ::4].diff(dim=3).abs(), usable[..., None, None])
    noise = unit * MAD_TO_SIGMA * nanmedian(details.flatten(1), 1) / 2
    both = *_step_statistics(pieces), *_step_statistics(pieces.mT.contiguous())
    kept, noises, units, *fields = to_numpy(usable, noise, unit, *both)
    return [
        [
            Steps._make([*(field[n, kept[n]] for field in way), float(noises[n]), float(units[n])])
            for way in (fields[:4], fields[4:])
        ]
        for n in range(len(kept))
    ]


def _step_statistics(pieces: Tensor) -> tuple[Tensor, ...]:
    """Return the arrays of `Steps` for `(pictures, pieces, H, W)`."""
    gaps = pieces[..., : pieces.shape[3] // 2 * 2].diff(dim=2).unflatten(3, (2, -1))
    # A winsorised mean is as robust as the median, but is not held to whole grey levels.
    centre = median(gaps[..., ::2])[..., None]
    reach = 1.5 * median((gaps[..., ::2] - centre).abs())[..., None]
    left, right = gaps.clamp(centre - reach, centre + reach).mean(4).unbind(3)
    shared = (left + right) / 2
    return shared, gaps.mean((3, 4)), _offset_sigma(shared), _offset_sigma((left - right) / 2)


def _pieces(planes: Tensor) -> Tensor:
    """Return squares from all over each of `(pictures, planes, H, W)`, from all planes in turn."""
    height, width = (min(PIECE, length) for length in planes.shape[2:])
    grid = planes.unfold(2, height, height).unfold(3, width, width)
    _, depth, rows, columns = grid.shape[:4]
    count = min(PIECES, rows * columns * depth)
    order = torch.arange(count, device=planes.device)
    place = order * rows * columns // count
    return grid[:, order * max(depth // count, 1) % depth, place // columns, place % columns]


def _offset_sigma(steps: Tensor) -> Tensor:
    """Return the robust standard deviation of the offsets behind each piece's steps."""
    bends = steps.diff().abs()  # Unlike the steps, these are blind to the scene's gradients.
    limit = 3 * MAD_TO_SIGMA * median(bends)[..., None]
    return (bends.minimum(limit).square().mean(-1) / 6).sqrt()
