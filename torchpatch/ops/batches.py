"""Decisions about a batch of pictures: each step runs once, on all the pictures that reach it."""

from collections.abc import Callable, Hashable, Sequence
from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor

from torchpatch.backends.devices import upload


class Pictures(Protocol):
    """A tensor of pictures, or measurements of them, from which a list of places picks some."""

    def __len__(self) -> int: ...

    def __getitem__(self, places: list[int], /) -> Self: ...


Batch = TypeVar("Batch", bound=Pictures)
Key = TypeVar("Key", bound=Hashable)
Found = TypeVar("Found")


def picked(batch: Batch, places: list[int]) -> Batch:
    """Return the entries at rising places, without a copy if they follow each other."""
    if len(places) == len(batch):
        return batch
    if isinstance(batch, Tensor) and places and places[-1] - places[0] == len(places) - 1:
        return batch[places[0] : places[-1] + 1]  # type: ignore[return-value]
    if isinstance(batch, Tensor):  # A list as an index would wait for a GPU.
        return batch[upload(places, batch, torch.long)]  # type: ignore[return-value]
    return batch[places]


def per_entry(values: Sequence[float], like: Tensor) -> Tensor:
    """Return one number for each entry of the batch `like`, shaped to broadcast to it."""
    return upload(values, like).view(-1, *[1] * (like.ndim - 1))


def places_by_key(keys: Sequence[Key]) -> dict[Key, list[int]]:
    """Return where each key stands."""
    places: dict[Key, list[int]] = {}
    for place, key in enumerate(keys):
        places.setdefault(key, []).append(place)
    return places


def by_key(keys: Sequence[Key], step: Callable[[Key, list[int]], Sequence[Found]]) -> list[Found]:
    """Run a step once for each key, on the places that have it. Results keep the keys' order."""
    found: dict[int, Found] = {}
    for key, places in places_by_key(keys).items():
        found.update(zip(places, step(key, places), strict=True))
    return [found[place] for place in range(len(keys))]


def by_shape(pictures: Sequence[Tensor], step: Callable[[Tensor], Sequence[Found]]) -> list[Found]:
    """Run a step on each stack of pictures that have one shape."""

    def stacked(_: object, places: list[int]) -> Sequence[Found]:
        own = [pictures[place] for place in places]
        return step(torch.stack(own) if len(own) > 1 else own[0][None])

    return by_key([picture.shape for picture in pictures], stacked)


def among(
    chosen: Tensor | Sequence[bool], batch: Batch, step: Callable[[Batch], Sequence[Found | None]]
) -> list[Found | None]:
    """Run a step on the chosen pictures. The others get None."""
    return by_key(
        chosen.tolist() if isinstance(chosen, Tensor) else chosen,
        lambda taken, places: step(picked(batch, places)) if taken else [None] * len(places),
    )


def in_turn(
    batch: Batch,
    steps: Sequence[Callable[[Batch], Sequence[Found | None]]],
    otherwise: Callable[[Batch], Sequence[Found]],
) -> list[Found]:
    """Return for each picture the first answer that is not None."""
    if not steps:
        return list(otherwise(batch))
    found = steps[0](batch)
    left = [place for place, answer in enumerate(found) if answer is None]
    later = iter(in_turn(picked(batch, left), steps[1:], otherwise) if left else ())
    return [next(later) if answer is None else answer for answer in found]


def only(values: Tensor, chosen: Tensor) -> Tensor:
    """Blank all but the chosen values, for `nanmedian` and its like."""
    return values.where(chosen, float("nan"))
