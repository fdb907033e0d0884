"""Noise as cameras, scanners and microscopes leave it, without a formula for its cause."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchpatch.backends.devices import move, widen
from torchpatch.observation.layout import Layout
from torchpatch.observation.noise.correlated import BRIGHTNESS_BOX
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.poisson import interpolate
from torchpatch.ops.batches import per_entry
from torchpatch.ops.filters import box_mean

# Each octave's share of a pixel's variance. The last stands for all coarser ones too.
PIXEL_SHARES = (3 / 4, 3 / 16, 3 / 64, 1 / 64)
# The mix of octaves that a filter for white noise does best to assume, on simulated cameras.
WHITE_SHARES = (0.3, 0.45, 0.25, 0.0)
COARSE, UNEVEN = 1.5, 1.5  # From these ratios of sigmas on, `describe` mentions them.
COARSE_COLOUR = 2.0  # The sigma of colour differences in the third octave, over that in the finest.


class Place(NamedTuple):
    """Factors on the variance, on a grid over a picture.

    Attributes:
        factors: `(rows, columns)`.
        centres: Where the grid's rows and columns lie, in pixels.
        space: The picture's extent.
    """

    factors: Tensor
    centres: tuple[Tensor, Tensor]
    space: tuple[int, ...]


class Measured(Noise):
    """Gaussian noise whose strength varies by channel, scale, brightness and place.

    Args:
        spectrum: The noise power spectrum, `(channels, octaves)`: for each opponent channel and
            octave, finest first, the variance of the white noise that has as much power there.
        profile: Rising brightnesses, and the factor on the variance at each.
        place: Further factors. They are left out for a picture of another size.
        doubt: The estimate's uncertainty: the expected error of the log of sigma.
    """

    def __init__(
        self, spectrum: Tensor, profile: Tensor, place: Place | None = None, doubt: float = 0.0
    ) -> None:
        self.spectrum, self.profile, self.place = spectrum, profile, place
        self._doubt = doubt
        self.sigma = float(self._mixed(PIXEL_SHARES).sqrt())
        self._white = False
        self.rows: Tensor | None = None  # Each pixel's position, which follows it into a tile.
        self.columns: Tensor | None = None

    def _mixed(self, shares: tuple[float, ...]) -> Tensor:
        return (self.spectrum @ self.spectrum.new_tensor(shares)).mean()

    def arranged(self, layout: Layout) -> Self:
        """See `PerPixel.arranged`."""
        _, channels, *space = layout.batch_shape
        if len(space) != 2:
            raise ValueError(f"noise measured in a picture does not fit {len(space)}-d data")
        changed = copy.copy(self if len(self.spectrum) == channels else self.independent())
        changed.per_pixel = ()
        if self.place is not None and self.place.space == tuple(space):
            changed.per_pixel = ("rows", "columns")
            changed.rows = torch.arange(space[0], device="cpu").view(1, 1, -1, 1)
            changed.columns = torch.arange(space[1], device="cpu").view(1, 1, 1, -1)
        return changed

    def variance(self, signal: Tensor) -> Tensor:
        """See `Noise.variance`. This is the mean over the channels."""
        return self._variances([self], signal.reshape(1, -1, *signal.shape[-2:]))[0]

    def _kind(self) -> Hashable:
        octaves, grid = self.octaves(), self.per_pixel and self.place and self.place.space
        return octaves is not None and (has_coarse_colour(octaves),), self.profile.shape, grid

    @classmethod
    def _variances(cls, models: Sequence[Self], signals: Tensor) -> Tensor:
        brightness = box_mean(signals.detach().real.mean(1, keepdim=True), (BRIGHTNESS_BOX,) * 2)
        profiles = _stacked([model.profile for model in models], brightness)
        factors = _ramps(brightness, *profiles.movedim(0, -1)[..., None, None, None])
        if places := [model.place for model in models if model.per_pixel and model.place]:
            down, across = (
                _interpolation(_stacked(pixels, brightness).flatten(1), centres)
                for pixels, centres in (
                    ([model.rows for model in models], places[0].centres[0]),
                    ([model.columns for model in models], places[0].centres[1]),
                )
            )
            grids = _stacked([place.factors for place in places], brightness)
            factors *= (down @ grids @ across.mT)[:, None]
        variance = widen(factors)
        return variance.mul_(per_entry([model.sigma**2 for model in models], variance))

    def octaves(self) -> Tensor | None:
        """See `Noise.octaves`."""
        return None if self._white else self.spectrum / self.sigma**2

    def independent(self) -> Self:
        """See `Noise.independent`."""
        changed = copy.copy(self)
        changed.sigma = float(self._mixed(WHITE_SHARES).sqrt())
        changed._white = True
        return changed

    def tilt(self) -> float:
        """Return the ratio of two bands: luma's sigma in the third octave over the finest."""
        return float((self.spectrum[0, 2] / self.spectrum[0, 0]).sqrt())

    def doubt(self) -> float:
        """See `Noise.doubt`."""
        return self._doubt

    def describe(self) -> str:
        """See `Noise.describe`."""
        sigmas, factors = self.spectrum.sqrt(), self.profile[1].sqrt()
        words = [f"{'grain' if self.tilt() > COARSE else 'fine noise'} of sigma {self.sigma:.3g}"]
        if len(sigmas) > 1 and sigmas[1:, 3].mean() > COARSE**2 * sigmas[1:, 0].mean():
            words.append("with colour blotches")
        darker, brighter = (half.mean() for half in factors.chunk(2))
        if max(darker, brighter) > UNEVEN * min(darker, brighter):
            words.append(f"stronger in the {'shadows' if darker > brighter else 'lights'}")
        return ", ".join(words)

    def __repr__(self) -> str:
        return f"Measured({self.describe()})"


def has_coarse_colour(octaves: Tensor) -> bool:
    """Return whether the noise in colour differences lies mostly beyond the finest octave."""
    chroma = octaves[1:].sum(0)
    return len(octaves) == 3 and bool(chroma[2] > COARSE_COLOUR**2 * chroma[0])


def _ramps(values: Tensor, knots: Tensor, heights: Tensor) -> Tensor:
    """Do as `interpolate` does, as a sum of ramps. For a few knots that is faster than a search."""
    widths = knots.diff(dim=0).clamp(min=torch.finfo(knots.dtype).tiny)
    total, ramp = heights[0].expand_as(values).clone(), torch.empty_like(values)
    for knot, width, rise in zip(knots[:-1], widths, heights.diff(dim=0), strict=True):
        total.addcmul_(torch.sub(values, knot, out=ramp).div_(width).clamp_(0, 1), rise)
    return total


def _stacked(fields: Sequence[Any], like: Tensor) -> Tensor:
    return move(torch.stack(list(fields)).to(like.dtype), like.device)


def _interpolation(pixels: Tensor, centres: Tensor) -> Tensor:
    """Return the `(batch, pixels, cells)` weights of linear interpolation between cells."""
    cells = torch.arange(len(centres), dtype=pixels.dtype, device=pixels.device)
    position = interpolate(pixels, move(centres.to(pixels.dtype), pixels.device), cells)
    return (1 - (position[..., None] - cells).abs()).clamp_(min=0)
