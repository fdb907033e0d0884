"""Noise as cameras, scanners and microscopes leave it, without a formula for its cause."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpatch.backends.devices import widen
from torchpatch.observation.layout import Layout
from torchpatch.observation.noise.correlated import BRIGHTNESS_BOX
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.poisson import interpolate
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
        spectrum: `(channels, octaves)`: for each opponent channel and octave, finest first, the
            variance of the white noise that has as much there.
        profile: Rising brightnesses, and the factor on the variance at each.
        place: Further factors. They are left out for a picture of another size.
        doubt: The expected error of the log of sigma.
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
        signal = signal.detach().real
        brightness = signal.mean(0, keepdim=True) if signal.ndim > 2 else signal
        brightness = box_mean(brightness, (BRIGHTNESS_BOX,) * 2)
        factors = _ramps(brightness, *self.profile.to(brightness))
        if self.per_pixel:
            factors *= self._place_factors(brightness)
        return widen(factors).mul_(self.sigma**2)

    def _place_factors(self, like: Tensor) -> Tensor:
        assert self.place is not None and self.rows is not None and self.columns is not None
        factors = self.place.factors.to(like)
        for axis, pixels in ((-1, self.columns), (-2, self.rows)):  # Whole rows are quick to pick.
            centres = self.place.centres[axis].to(like)
            cells = torch.arange(len(centres), dtype=like.dtype, device=like.device)
            position = interpolate(pixels.flatten().to(like), centres, cells)
            before = position.long().clamp(max=len(centres) - 2)
            share = (position - before).unsqueeze(-3 - axis)
            ends = factors.index_select(axis, before), factors.index_select(axis, before + 1)
            factors = ends[0].lerp_(ends[1], share)
        return factors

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
        """Return the brightness's sigma in the third octave over that in the finest."""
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


def variance_of_frames(models: Sequence[Measured], frames: Tensor) -> Tensor:
    """Do as `Measured.variance` does, for `(channels, frames, H, W)` with a model each."""
    joint = copy.copy(models[0])
    joint.profile = torch.stack([model.profile for model in models], -1)[..., None, None]
    joint.sigma = widen(frames[:0]).new_tensor([model.sigma for model in models]).view(-1, 1, 1)
    if joint.per_pixel and joint.place:
        factors = [model.place.factors for model in models if model.place]
        joint.place = joint.place._replace(factors=torch.stack(factors))
    return joint.variance(frames)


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
