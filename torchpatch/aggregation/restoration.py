"""The result of a restoration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic

import torch
from torch import Tensor

from torchpatch.observation.layout import Data
from torchpatch.observation.noise.model import Noise


@dataclass(frozen=True, eq=False)
class Restoration(Generic[Data]):
    """A restored picture, and how sure the method is of it.

    Attributes:
        image: The estimate, in the data's container, dtype and layout.
        variance: Each pixel's expected squared error, or None if it was not asked for.
        maps: Further pictures that the method makes, by name. They come with the variance.
        noise: The noise model that was given or estimated, for each picture and observation.
    """

    image: Data
    variance: Data | None = None
    maps: dict[str, Data] = field(default_factory=dict)
    noise: tuple[Noise, ...] = ()


def map_pictures(result: Restoration, change: Callable[[Tensor], Data]) -> Restoration[Data]:
    """Apply `change` to the image, the variance and each map."""
    variance = None if result.variance is None else change(result.variance)
    maps = {name: change(picture) for name, picture in result.maps.items()}
    return Restoration(change(result.image), variance, maps, result.noise)


def inverse_precision(result: Restoration) -> Tensor:
    """Return one over the precision map. After a fusion, that is not the result's variance."""
    assert result.variance is not None
    return 1 / result.maps["precision"] if "precision" in result.maps else result.variance


def with_more_variance(result: Restoration, image: Tensor, added: Tensor) -> Restoration:
    """Return a corrected image, whose correction has the variance `added`."""
    assert result.variance is not None
    precision = 1 / (inverse_precision(result) + added)
    return Restoration(image, added + result.variance, result.maps | {"precision": precision})


def concatenate(parts: Sequence[Restoration]) -> Restoration:
    """Join results along their first axis. A map that a part lacks is zero there."""
    if len(parts) == 1:
        return parts[0]
    variances = [part.variance for part in parts if part.variance is not None]
    examples = {name: picture for part in parts for name, picture in part.maps.items()}
    return Restoration(
        torch.cat([part.image for part in parts]),
        torch.cat(variances) if variances else None,
        {
            name: torch.cat([part.maps.get(name, torch.zeros_like(example)) for part in parts])
            for name, example in examples.items()
        },
        tuple(noise for part in parts for noise in part.noise),
    )
