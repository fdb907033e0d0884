"""The result of a restoration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchpatch.observation.noise.model import Noise


@dataclass(frozen=True, eq=False)
class Restoration:
    """A restored picture, and how sure the method is of it.

    Attributes:
        image: The estimate, in the data's container, dtype and layout.
        variance: The expected squared error of each pixel, or None if it was not asked for.
        maps: Further pictures that the method makes, by name. They come with the variance.
        noise: The noise model that was given or estimated, for each picture and observation.
    """

    image: Any
    variance: Any = None
    maps: dict[str, Any] = field(default_factory=dict)
    noise: tuple[Noise, ...] = ()


def map_pictures(result: Restoration, change: Callable[[Tensor], Any]) -> Restoration:
    """Apply `change` to the image, the variance and each map."""
    variance = None if result.variance is None else change(result.variance)
    maps = {name: change(picture) for name, picture in result.maps.items()}
    return replace(result, image=change(result.image), variance=variance, maps=maps)


def concatenate(parts: Sequence[Restoration]) -> Restoration:
    """Join results along their first axis. A map that a part lacks is zero there."""
    if len(parts) == 1:
        return parts[0]
    examples = {name: picture for part in parts for name, picture in part.maps.items()}
    return Restoration(
        torch.cat([part.image for part in parts]),
        None if parts[0].variance is None else torch.cat([part.variance for part in parts]),
        {
            name: torch.cat([part.maps.get(name, torch.zeros_like(example)) for part in parts])
            for name, example in examples.items()
        },
        tuple(noise for part in parts for noise in part.noise),
    )
