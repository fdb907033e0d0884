"""The result of a restoration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic

import torch
from torch import Tensor

from torchpatch.aggregation.diagnostics import Diagnostics
from torchpatch.backends.devices import upload
from torchpatch.observation.layout import Data
from torchpatch.observation.noise.model import Noise
from torchpatch.ops.colour import mix_channels, to_channels
from torchpatch.ops.dct import cosine_basis


@dataclass(frozen=True, eq=False)
class Restoration(Generic[Data]):
    """A restored picture, and how sure the method is of it.

    Attributes:
        image: The estimate, in the data's container, dtype and layout.
        variance: Each pixel's expected squared error, or None if it was not asked for.
        maps: Further pictures that the method makes, by name. They come with the variance.
        noise: The noise model that was given or estimated, for each picture and observation.
        diagnostics: For each picture, whether the result explains the data. None are made with
            `check=False`, or for a Dask array.
    """

    image: Data
    variance: Data | None = None
    maps: dict[str, Data] = field(default_factory=dict)
    noise: tuple[Noise, ...] = ()
    diagnostics: tuple[Diagnostics, ...] = ()


def map_pictures(result: Restoration, change: Callable[[Tensor], Data]) -> Restoration[Data]:
    """Apply `change` to the image, the variance and each map."""
    variance = None if result.variance is None else change(result.variance)
    maps = {name: change(picture) for name, picture in result.maps.items()}
    return Restoration(change(result.image), variance, maps, result.noise, result.diagnostics)


def inverse_precision(result: Restoration) -> Tensor:
    """Return one over the precision map. After a fusion, that is not the result's variance."""
    assert result.variance is not None
    return 1 / result.maps["precision"] if "precision" in result.maps else result.variance


def with_more_variance(result: Restoration, image: Tensor, added: Tensor) -> Restoration:
    """Return a corrected image, whose correction has the variance `added`."""
    assert result.variance is not None
    precision = 1 / (inverse_precision(result) + added)
    maps = result.maps | {"precision": precision}
    return replace(result, image=image, variance=added + result.variance, maps=maps)


def rescale(result: Restoration, slope: Tensor) -> Restoration:
    """Carry the variance and precision through a mapping of the image with this slope."""
    if result.variance is None:
        return result
    powers = {"variance": 2, "precision": -2}
    maps = {name: m * slope ** powers.get(name, 0) for name, m in result.maps.items()}
    return replace(result, variance=result.variance * slope.square(), maps=maps)


def from_opponent(result: Restoration) -> Restoration:
    """Undo `to_opponent` for a batch. Errors in opponent channels are taken as independent."""
    image, channels = to_channels(result.image), result.image.shape[1]
    if result.variance is None or channels == 1:
        return replace(result, image=image)
    squares, maps = cosine_basis(channels, image).T.square(), dict(result.maps)
    if "precision" in maps:
        maps["precision"] = 1 / mix_channels(squares, 1 / maps["precision"])
    return Restoration(image, mix_channels(squares, result.variance), maps)


def entry_of(result: Restoration, index: int) -> Restoration:
    """Return one picture of a batch."""
    return map_pictures(result, lambda pictures: pictures[index])


def batch_of_one(result: Restoration) -> Restoration:
    """Return a picture as a batch."""
    return map_pictures(result, lambda picture: picture[None])


def in_order(parts: Sequence[Restoration], places: Sequence[list[int]]) -> Restoration:
    """Join batches whose entries came from these `places` of one batch, in that one's order."""
    joined, sources = concatenate(parts), [place for own in places for place in own]
    if sources == sorted(sources):
        return joined
    order = sorted(range(len(sources)), key=sources.__getitem__)
    index, each = upload(order, joined.image, torch.long), len(joined.noise) // len(order)
    return replace(
        map_pictures(joined, lambda pictures: pictures[index]),
        noise=tuple(noise for n in order for noise in joined.noise[each * n : each * (n + 1)]),
        diagnostics=joined.diagnostics and tuple(joined.diagnostics[n] for n in order),
    )


def concatenate(parts: Sequence[Restoration], axis: int = 0) -> Restoration:
    """Join results along an axis. A map that a part lacks is zero there."""
    if len(parts) == 1:
        return parts[0]
    variances = [part.variance for part in parts if part.variance is not None]
    names = dict.fromkeys(name for part in parts for name in part.maps)

    def joined_map(name: str) -> Tensor:
        maps = [p.maps[name] if name in p.maps else torch.zeros_like(p.image) for p in parts]
        return torch.cat(maps, axis)

    return Restoration(
        torch.cat([part.image for part in parts], axis),
        torch.cat(variances, axis) if variances else None,
        {name: joined_map(name) for name in names},
        tuple(noise for part in parts for noise in part.noise),
        tuple(found for part in parts for found in part.diagnostics),
    )
