"""Whether rows or columns carry offsets, and how strong they are.

A sensor's stripes differ from the scene's: they run exactly along the rows, are as strong in every
part of the picture, and one row's offset says nothing of another's.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpatch.observation.noise.neighbourhoods import MEDIAN_TO_SIGMA
from torchpatch.observation.noise.stripes import SHORTEST, Stripes

PIECE = 128  # Rows are compared only within such squares, so that a mosaic's seams do no harm.
PIECES = 12  # Looked at, at most.
SMALLEST = 32  # The least side on which stripes can be told from chance.
# Simulated stripes on train_cc0 pass these with room to spare, and its own pictures fail several.
ALIKE = 1.6  # The steps that a piece's halves share, over those in which they differ, at least.
EVEN = 1.7  # A piece's strength may differ from the typical one by this factor.
MOST_PIECES = 0.75  # The share of the pieces that must show the stripes.
NEXT_BEND = -0.5  # The most correlation of adjacent bends. Independent offsets give -2 / 3.
ECHO = 0.25  # The most correlation of distant bends, beyond chance. Fences and ruled paper echo.
OVERSHOOT = 1.5  # The plain means over the robust ones, at most. Offsets give 1.
FAINTEST = 0.15  # In sigmas of the other noise. Removing weaker stripes gains under 0.1 dB.


def find_stripes(picture: Tensor) -> Stripes | None:
    """Return the stripes of a `(channels, *space)` picture, if it clearly has any."""
    if picture.ndim < 3 or min(picture.shape[-2:]) < SMALLEST:
        return None
    found = _both_ways(picture)
    if not found:
        return None
    rows, columns = (steps.strength() if steps.are_stripes() else 0.0 for steps in found)
    return Stripes(rows, columns, rest=found[0].noise) if rows or columns else None


def fit_stripes(picture: Tensor) -> Stripes:
    """Return the stripes of a picture that is known to have some."""
    if picture.ndim < 3 or min(picture.shape[-2:]) < SHORTEST:
        raise ValueError(
            f"stripes need a picture of at least {SHORTEST} x {SHORTEST} pixels, "
            f"got shape {tuple(picture.shape[1:])}"
        )
    found = _both_ways(picture)
    if not found:
        low, high = (float(value) for value in picture.detach().aminmax())
        raise ValueError(f"stripes need finite values that vary, got {low:g} to {high:g}")
    likeness = [float(steps.likeness().median()) for steps in found]
    rows, columns = (
        steps.strength() if alike >= min(ALIKE, max(likeness)) else 0.0
        for steps, alike in zip(found, likeness, strict=True)
    )
    return Stripes(rows, columns, rest=found[0].noise)


@dataclass(frozen=True)
class Steps:
    """The steps from row to row in the left and the right halves of some pieces.

    Attributes:
        shared: `(pieces, rows - 1)`, the mean of the two halves, in units of `unit`.
        differing: Half their difference: what noise and scene alone make of `shared`.
        plain: The mean of the gaps, with no guard against the scene.
        noise: The deviation of the noise within rows, in the picture's units.
        unit: A scale that keeps squares within float32.
    """

    shared: Tensor
    differing: Tensor
    plain: Tensor
    noise: float
    unit: float

    @classmethod
    def of(cls, pieces: Tensor, noise: float, unit: float) -> "Steps":
        """Measure `(pieces, H, W)`, given in units of `unit`."""
        gaps = pieces[..., : pieces.shape[2] // 2 * 2].diff(dim=1).unflatten(2, (2, -1))
        # A clipped mean is as robust as the median, but is not held to whole grey levels.
        centre = gaps[..., ::2].median(3, keepdim=True).values
        reach = 1.5 * (gaps[..., ::2] - centre).abs().median(3, keepdim=True).values
        left, right = gaps.clamp(centre - reach, centre + reach).mean(3).unbind(2)
        return cls((left + right) / 2, (left - right) / 2, gaps.mean((2, 3)), noise, unit)

    def likeness(self) -> Tensor:
        """Return how much more each piece's halves share than they differ."""
        return _deviation(self.shared) / _deviation(self.differing).clamp(min=1e-7)

    def strengths(self) -> Tensor:
        """Return the offsets' deviation in each piece, in units of `unit`."""
        excess = _deviation(self.shared).square() - _deviation(self.differing).square()
        return excess.clamp(min=0).sqrt()

    def strength(self) -> float:
        """Return the offsets' deviation."""
        return float(self.strengths().quantile(0.5)) * self.unit

    def are_stripes(self) -> bool:
        """Return whether the steps come from the sensor."""
        strength, (count, length) = self.strength(), self.shared.shape
        if strength <= FAINTEST * self.noise:
            return False
        ratios = self.strengths() * (self.unit / strength)
        alike = self.likeness() > ALIKE * max(math.sqrt(PIECE / (count * length)), 1)
        showing = alike & (ratios < EVEN) & (ratios > 1 / EVEN)
        # A busy piece could not show them, so it does not count against them.
        telling = showing | (ALIKE * _deviation(self.differing) * self.unit < strength)
        if showing.sum() < (MOST_PIECES * telling.sum()).clamp(min=max(count / 2, min(count, 3))):
            return False
        # An offset moves every sample alike. Columns of print move a few of them much further.
        bends, plain = self.shared[showing].diff(), self.plain[showing].diff()
        if ((plain * bends.sign()).sum(1) / bends.abs().sum(1)).median() > OVERSHOOT:
            return False
        correlations = _correlations(self.shared[showing])
        echo = correlations[3 : length // 2].abs().max()
        # Pieces side by side repeat the same rows, so only one piece's length is sure.
        return bool((correlations[1] < NEXT_BEND) & (echo < ECHO + 2.5 / math.sqrt(length)))


def _both_ways(picture: Tensor) -> tuple[Steps, ...]:
    """Return the steps between rows and between columns, or nothing if no piece varies."""
    pieces = _pieces(picture.detach().flatten(0, -3))
    low, high = pieces.amin((1, 2), True), pieces.amax((1, 2), True)
    clipped = ((pieces == low) | (pieces == high)).float().mean((1, 2))
    usable = (high > low).flatten() & (high - low).isfinite().flatten()
    if not usable.any():
        return ()
    usable &= clipped <= clipped[usable].min().clamp(min=0.3)  # Clipping hides stripes.
    unit = float((high - low)[usable].max())
    pieces = ((pieces - low)[usable] / unit).float()
    corners = pieces.diff(dim=1)[:, ::4].diff(dim=2)
    noise = unit * MEDIAN_TO_SIGMA * float(corners.abs().median()) / 2
    return Steps.of(pieces, noise, unit), Steps.of(pieces.mT.contiguous(), noise, unit)


def _pieces(planes: Tensor) -> Tensor:
    """Return squares from all over the picture, and from all planes in turn."""
    height, width = (min(PIECE, length) for length in planes.shape[1:])
    grid = planes.unfold(1, height, height).unfold(2, width, width)
    places = grid.shape[1] * grid.shape[2]
    count = min(PIECES, places * len(planes))
    order = torch.arange(count, device=planes.device)
    place = order * places // count
    plane = order * max(len(planes) // count, 1) % len(planes)
    return grid[plane, place // grid.shape[2], place % grid.shape[2]]


def _deviation(steps: Tensor) -> Tensor:
    """Return the robust deviation of the offsets behind each piece's steps."""
    bends = steps.diff().abs()  # Unlike the steps, these are blind to the scene's slopes.
    limit = 3 * MEDIAN_TO_SIGMA * bends.median(1, keepdim=True).values
    return (bends.minimum(limit).square().mean(1) / 6).sqrt()


def _correlations(steps: Tensor) -> Tensor:
    """Return the bends' correlation at each lag. Clipping stops real edges from dominating."""
    limit = 7 * _deviation(steps)[:, None]  # Three deviations of a bend.
    bends = steps.diff().clamp(-limit, limit) / limit
    power = torch.fft.rfft(bends, 2 * steps.shape[1]).abs().square().mean(0)
    covariances = torch.fft.irfft(power)
    return covariances / covariances[0]
