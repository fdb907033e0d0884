"""A user's training pictures, checked and arranged scene by scene."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.observation.layout import Array, Layout, as_tensor
from torchpatch.observation.noise.gaussian import Sigma, as_noise
from torchpatch.observation.noise.model import Noise

Scenes = Array | Sequence[Array | Sequence[Array]]
Clean = Array | Sequence[Array | None] | None


class Unsuitable(ValueError):
    """A scene is well formed, but nothing can be learned from it."""


class Captures(NamedTuple):
    """What is known of one scene.

    Attributes:
        frames: One or more noisy `(channels, H, W)` pictures, in their own dtype.
        clean: The picture without noise, if there is one.
        noise: That of each frame, or None to estimate it.
    """

    frames: Sequence[Tensor]
    clean: Tensor | None
    noise: Noise | None

    @property
    def kind(self) -> str:
        """What the targets are made from."""
        if self.clean is not None:
            return "pairs"
        return "repeats" if len(self.frames) > 1 else "single pictures"


class Source(NamedTuple):
    """A scene's name in messages, and how to get it. Only one scene is held at a time."""

    name: str
    load: Callable[[], Captures]


def sources_of(
    scenes: Scenes, clean: Clean, sigma: Sigma, channel_axis: int | None
) -> list[Source]:
    """Read the arguments of `torchpatch.train`."""
    noisy, axis = _listed(scenes, channel_axis, "scenes")
    truths, truth_axis = _listed([None] * len(noisy) if clean is None else clean, channel_axis)
    if not noisy:
        raise ValueError("scenes is empty: training needs at least one noisy picture")
    sigmas: Any = [sigma] * len(noisy)
    if isinstance(sigma, list | tuple) or getattr(sigma, "ndim", 0) == 1:
        sigmas = sigma
    for name, given in {"clean pictures": truths, "values of sigma": sigmas}.items():
        if len(given) != len(noisy):
            raise ValueError(f"got {len(given)} {name} for {len(noisy)} scenes")
    return [
        Source(f"scene {index}", partial(captures_of, *each, axis, truth_axis))
        for index, each in enumerate(zip(noisy, truths, sigmas, strict=True))
    ]


def _listed(given: Any, axis: int | None, name: str = "clean") -> tuple[list[Any], int | None]:
    """Return an item for each scene, and the items' channel axis."""
    if hasattr(given, "shape"):
        return _pictures(given, axis, name), 0
    if isinstance(given, str | bytes) or not hasattr(given, "__iter__"):
        raise TypeError(
            f"{name} must be a list of tensors or NumPy arrays, got {given!r}; "
            "for files, use the command torchpatch train"
        )
    return list(given), axis


def captures_of(
    scene: Any, clean: Any, sigma: Sigma, axis: int | None, clean_axis: int | None
) -> Captures:
    """Check one scene: a picture, a batch of repeats, or a list of either."""
    parts = scene if isinstance(scene, list | tuple) else [scene]
    frames = [frame for part in parts for frame in _pictures(part, axis, "the noisy picture")]
    truths = [] if clean is None else _pictures(clean, clean_axis, "the clean picture")
    if not frames:
        raise ValueError("its list of repeats is empty")
    if len(truths) > 1:
        raise ValueError(f"it has {len(truths)} clean pictures, and needs one")
    if len(shapes := {tuple(one.shape) for one in (*frames, *truths)}) > 1:
        listed = " and ".join(map(str, sorted(shapes)))
        raise ValueError(f"its pictures must have one shape, got {listed} as (C, H, W)")
    if len(frames[0]) not in (1, 3):
        raise ValueError(
            f"the network is for grey and RGB pictures, and this has {len(frames[0])} channels: "
            "give channels as scenes of their own, and repeats as a list"
        )
    noise = as_noise(sigma, Layout.of(frames[0], 2, 0))
    return Captures(frames, truths[0] if truths else None, noise)


def _pictures(data: Any, axis: int | None, name: str) -> list[Tensor]:
    """Return the pictures of an array. A list may mix colour and `(H, W)`, which has no axis."""
    layout = Layout.of(data, 2, None if len(getattr(data, "shape", ())) == 2 else axis)
    if np.ma.is_masked(data):
        raise ValueError(f"{name} has masked pixels: crop them off")
    batch = layout.arrange(as_tensor(data, name).detach(), name)
    if batch.is_complex() or batch.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers or real floats, got {batch.dtype}")
    if batch.is_floating_point() and not all(picture.isfinite().all() for picture in batch):
        raise ValueError(f"{name} holds NaN or infinite values: crop them off")
    return list(batch)
