"""Whether rows or columns carry offsets, and how strong they are.

A sensor's stripes differ from the scene's: they run exactly along the rows, are as strong in every
part of the picture, and one row's offset says nothing of another's.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpatch.backends.devices import median
from torchpatch.observation.noise.neighbourhoods import MEDIAN_TO_SIGMA
from torchpatch.observation.noise.stripes import SHORTEST, Stripes
from torchpatch.ops.batches import only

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


def find_stripes(pictures: Tensor) -> list[Stripes | None]:
    """Return the stripes of each of `(pictures, channels, *space)`, if it clearly has any."""
    found: list[Stripes | None] = [None] * len(pictures)
    if pictures.ndim < 4 or min(pictures.shape[-2:]) < SMALLEST:
        return found
    both_ways, usable = _both_ways(pictures)
    suspect = torch.stack([steps.alike(usable).sum(1) for steps in both_ways]).amax(0)
    for index in (suspect >= _fewest_showing(usable.sum(1))).nonzero()[:, 0].tolist():
        own = [steps.picture(index, usable) for steps in both_ways]
        rows, columns = (steps.strength() if steps.are_stripes() else 0.0 for steps in own)
        found[index] = Stripes(rows, columns, rest=float(own[0].noise)) if rows or columns else None
    return found


def fit_stripes(picture: Tensor) -> Stripes:
    """Return the stripes of a picture that is known to have some."""
    if picture.ndim < 3 or min(picture.shape[-2:]) < SHORTEST:
        raise ValueError(
            f"stripes need a picture of at least {SHORTEST} x {SHORTEST} pixels, "
            f"got shape {tuple(picture.shape[1:])}"
        )
    both_ways, usable = _both_ways(picture[None])
    if not usable.any():
        low, high = (float(value) for value in picture.detach().aminmax())
        raise ValueError(f"stripes need finite values that vary, got {low:g} to {high:g}")
    found = [steps.picture(0, usable) for steps in both_ways]
    likeness = [float(steps.likeness().median()) for steps in found]
    rows, columns = (
        steps.strength() if alike >= min(ALIKE, max(likeness)) else 0.0
        for steps, alike in zip(found, likeness, strict=True)
    )
    return Stripes(rows, columns, rest=float(found[0].noise))


@dataclass(frozen=True)
class Steps:
    """The steps from row to row in the left and the right halves of some pieces.

    For a batch, each field starts with an axis of pictures.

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
    noise: Tensor
    unit: Tensor

    @classmethod
    def of(cls, pieces: Tensor, noise: Tensor, unit: Tensor) -> "Steps":
        """Measure `(pictures, pieces, H, W)`, given in units of `unit`."""
        gaps = pieces[..., : pieces.shape[3] // 2 * 2].diff(dim=2).unflatten(3, (2, -1))
        # A clipped mean is as robust as the median, but is not held to whole grey levels.
        centre = median(gaps[..., ::2])[..., None]
        reach = 1.5 * median((gaps[..., ::2] - centre).abs())[..., None]
        left, right = gaps.clamp(centre - reach, centre + reach).mean(4).unbind(3)
        return cls((left + right) / 2, (left - right) / 2, gaps.mean((3, 4)), noise, unit)

    def picture(self, index: int, usable: Tensor) -> "Steps":
        """Return the steps of one picture's usable pieces."""
        fields = (
            field[index, usable[index]] for field in (self.shared, self.differing, self.plain)
        )
        shared, differing, plain = fields
        return Steps(shared, differing, plain, self.noise[index], self.unit[index])

    def alike(self, usable: Tensor) -> Tensor:
        """Return which of the usable pieces have halves that share more than chance gives."""
        rows = usable.sum(-1, keepdim=True) * self.shared.shape[-1]
        return usable & (self.likeness() > ALIKE * (PIECE / rows).sqrt().clamp(min=1))

    def likeness(self) -> Tensor:
        """Return how much more each piece's halves share than they differ."""
        return _deviation(self.shared) / _deviation(self.differing).clamp(min=1e-7)

    def strengths(self) -> Tensor:
        """Return the offsets' deviation in each piece, in units of `unit`."""
        excess = _deviation(self.shared).square() - _deviation(self.differing).square()
        return excess.clamp(min=0).sqrt()

    def strength(self) -> float:
        """Return the offsets' deviation."""
        return float(self.strengths().quantile(0.5)) * float(self.unit)

    def are_stripes(self) -> bool:
        """Return whether the steps come from the sensor."""
        strength, length = self.strength(), self.shared.shape[1]
        if strength <= FAINTEST * self.noise:
            return False
        ratios = self.strengths() * (self.unit / strength)
        every = torch.ones_like(ratios, dtype=torch.bool)
        showing = self.alike(every) & (ratios < EVEN) & (ratios > 1 / EVEN)
        # A busy piece could not show them, so it does not count against them.
        telling = showing | (ALIKE * _deviation(self.differing) * self.unit < strength)
        if showing.sum() < (MOST_PIECES * telling.sum()).maximum(_fewest_showing(every.sum())):
            return False
        # An offset moves every sample alike. Columns of print move a few of them much further.
        bends, plain = self.shared[showing].diff(), self.plain[showing].diff()
        if ((plain * bends.sign()).sum(1) / bends.abs().sum(1)).median() > OVERSHOOT:
            return False
        correlations = _correlations(self.shared[showing])
        echo = correlations[3 : length // 2].abs().max()
        # Pieces side by side repeat the same rows, so only one piece's length is sure.
        return bool((correlations[1] < NEXT_BEND) & (echo < ECHO + 2.5 / math.sqrt(length)))


def _fewest_showing(pieces: Tensor) -> Tensor:
    return (pieces / 2).maximum(pieces.clamp(1, 3))


def _both_ways(pictures: Tensor) -> tuple[tuple[Steps, Steps], Tensor]:
    """Return the steps between rows and between columns, and which pieces are of use."""
    pieces = _pieces(pictures.detach().flatten(1, -3))
    low, high = pieces.amin((2, 3), True), pieces.amax((2, 3), True)
    clipped = ((pieces == low) | (pieces == high)).float().mean((2, 3))
    spans = (high - low).flatten(1)
    usable = (spans > 0) & spans.isfinite()
    # Clipping hides stripes.
    usable &= clipped <= clipped.where(usable, 1).amin(1, keepdim=True).clamp(min=0.3)
    unit = spans.where(usable, 0).amax(1)
    pieces = ((pieces - low) / unit.view(-1, 1, 1, 1)).float()
    corners = only(pieces.diff(dim=2)[:, :, ::4].diff(dim=3).abs(), usable[..., None, None])
    noise = unit * MEDIAN_TO_SIGMA * corners.flatten(1).nanmedian(1).values / 2
    return (Steps.of(pieces, noise, unit), Steps.of(pieces.mT.contiguous(), noise, unit)), usable


def _pieces(planes: Tensor) -> Tensor:
    """Return squares from all over each of `(pictures, planes, H, W)`, from all planes in turn."""
    height, width = (min(PIECE, length) for length in planes.shape[2:])
    grid = planes.unfold(2, height, height).unfold(3, width, width)
    _, depth, rows, columns = grid.shape[:4]
    count = min(PIECES, rows * columns * depth)
    order = torch.arange(count, device=planes.device)
    place = order * rows * columns // count
    return grid[:, order * max(depth // count, 1) % depth, place // columns, place % columns]


def _deviation(steps: Tensor) -> Tensor:
    """Return the robust deviation of the offsets behind each piece's steps."""
    bends = steps.diff().abs()  # Unlike the steps, these are blind to the scene's slopes.
    limit = 3 * MEDIAN_TO_SIGMA * median(bends)[..., None]
    return (bends.minimum(limit).square().mean(-1) / 6).sqrt()


def _correlations(steps: Tensor) -> Tensor:
    """Return the bends' correlation at each lag. Clipping stops real edges from dominating."""
    limit = 7 * _deviation(steps)[:, None]  # Three deviations of a bend.
    bends = steps.diff().clamp(-limit, limit) / limit
    power = torch.fft.rfft(bends, 2 * steps.shape[1]).abs().square().mean(0)
    covariances = torch.fft.irfft(power)
    return covariances / covariances[0]
