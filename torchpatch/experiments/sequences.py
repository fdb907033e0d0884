"""The tasks of `conf/task/` that have frames. Each takes a clean clip, or moves a clean picture."""

from dataclasses import dataclass

import numpy as np
import torch
from kornia.geometry.transform import get_rotation_matrix2d, warp_affine
from numpy.typing import NDArray
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.restorer import Restorer
from torchpatch.experiments.datasets import standard_noise
from torchpatch.experiments.simulations import Trial
from torchpatch.noise import White
from torchpatch.observation.observation import Observation
from torchpatch.tasks import fuse


def moved(picture: Tensor, motion: NDArray[np.float64]) -> Tensor:
    """Return a frame of a picture for each row of `motion`: pixels right and down, and degrees."""
    steps, (height, width) = picture.new_tensor(motion), picture.shape[1:]
    centres = picture.new_tensor([(width - 1) / 2, (height - 1) / 2]).expand(len(steps), 2)
    matrices = get_rotation_matrix2d(centres, steps[:, 2], torch.ones_like(centres))
    matrices[..., 2] += steps[:, :2]
    frames = picture.expand(len(steps), -1, -1, -1)
    return warp_affine(frames, matrices, (height, width), "bicubic", "reflection").clamp(0, 255)


@dataclass(frozen=True)
class Frames:
    """So many frames with white noise. A `blind` method is not told its level."""

    sigma: float
    blind: bool
    frames: int

    def __post_init__(self) -> None:
        if not isinstance(self.frames, int) or self.frames < 1:
            raise ValueError(f"task.frames must be a whole number from 1, got {self.frames!r}")

    @property
    def noise(self) -> White | None:
        """What the method is told."""
        return None if self.blind else White(self.sigma)

    def noisy(self, clip: Tensor, seed: int) -> Tensor:
        """Add the noise."""
        return clip + self.sigma * standard_noise(clip.shape, seed).to(clip)


@dataclass(frozen=True)
class Video(Frames):
    """All frames are denoised and scored. A picture pans and turns at a steady pace."""

    time: bool
    pan: float
    turn: float

    def __call__(self, clean: Tensor, seed: int) -> Trial:
        """Measure a clip or a picture."""
        if clean.ndim == 3:
            heading = np.random.default_rng([seed, 1]).uniform(0, 2 * np.pi)
            step = self.pan * np.cos(heading), self.pan * np.sin(heading), self.turn
            clean = moved(clean, np.outer(np.arange(self.frames) - self.frames // 2, step))
        data, time_axis = self.noisy(clean, seed), 0 if self.time else None
        seen = Observation(data, noise=self.noise, channel_axis=1, time_axis=time_axis)
        return Trial([seen], clean, data)


@dataclass(frozen=True)
class Burst(Frames):
    """The frames are fused into the view of the first, which is scored. A picture is shaken."""

    align: bool
    shake: float
    turn: float

    def __call__(self, clean: Tensor, seed: int) -> Trial:
        """Measure a clip or a picture."""
        if clean.ndim == 3:
            motion = np.random.default_rng([seed, 1]).standard_normal((self.frames, 3))
            motion[0] = 0
            clean = moved(clean, motion * (self.shake, self.shake, self.turn))
        data, sigma = self.noisy(clean, seed), None if self.blind else self.sigma

        def fused(method: Restorer) -> Restoration:
            options = {"align": self.align, "channel_axis": 0, "method": method}
            return fuse(list(data), sigma, variance=True, **options)

        first = Observation(data[0], noise=self.noise, channel_axis=0)
        return Trial([first], clean[0], data[0], run=fused)
