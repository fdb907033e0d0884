"""The noise of pictures about which nothing is known.

Whatever is not Gaussian, or not in ordinary channels at an ordinary size, is peeled off first.
The meter measures what is left. All functions take `(pictures, channels, *space)`, and answer for
each picture as if it were alone.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchpatch.estimation.noise.channels import Mixing, find_mixings
from torchpatch.estimation.noise.enlargement import headrooms, repeats_pixels
from torchpatch.estimation.noise.impulses import find_impulses
from torchpatch.estimation.noise.measuring import Measurement, measurable
from torchpatch.estimation.noise.pca import pca_sigma
from torchpatch.estimation.noise.recognising import MAYBE_PHOTONS, WHITE, Space, recognised
from torchpatch.estimation.noise.series import series_noise
from torchpatch.estimation.noise.simplest import simplest
from torchpatch.estimation.noise.speckle import find_speckle
from torchpatch.estimation.noise.stripes import find_stripes
from torchpatch.observation.noise.enlarged import Enlarged, Repeated
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.layered import Layered
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.planes import Planes
from torchpatch.ops.batches import among, by_key, by_shape, in_turn, picked

Finder = Callable[[Tensor], Sequence[Layered | None]]

FINDERS: tuple[Finder, ...] = (find_impulses, find_stripes, find_speckle)
NEGLIGIBLE = 0.015  # Of the contrast: about what the meter reads in a clean photograph.
MOSTLY_REMOVED = 4.0  # Enlarged noise must exceed what the smaller picture leaves out by this.


def automatic(pictures: Tensor, space: Space, finders: Sequence[Finder] = FINDERS) -> list[Noise]:
    """Return the noise of each picture, or of the larger one of extent `space` that it samples."""
    steps = [partial(_repeated, finders=finders), partial(_by_plane, space=space, finders=finders)]
    steps += [partial(_layered, space=space, finders=finders[n:]) for n in range(len(finders))]
    return in_turn(pictures, steps, partial(gaussian, space=space))


def _repeated(pictures: Tensor, finders: Sequence[Finder]) -> list[Noise | None]:
    def shrunk(chosen: Tensor) -> list[Noise]:
        small = [Repeated(White(0.0)).split(picture)[0].data for picture in chosen]
        return list(map(Repeated, by_shape(small, partial(automatic, space=None, finders=finders))))

    repeats = repeats_pixels(pictures) if pictures.ndim == 4 else [False] * len(pictures)
    return among(repeats, pictures, shrunk)


def _by_plane(pictures: Tensor, space: Space, finders: Sequence[Finder]) -> list[Noise | None]:
    found = find_mixings(pictures)
    # Impulses in most of one channel's blocks pass for its noise. They are peeled off first.
    joined = [bool(mixing and not mixing.apart and find_impulses in finders) for mixing in found]
    each = enumerate(zip(found, among(joined, pictures, find_impulses), strict=True))
    mixings = {
        place: mixing
        for place, (mixing, impulses) in each
        if mixing and not impulses and not pca_sigma(pictures[place])
    }

    def mixed(kind: tuple[bool, int] | None, places: list[int]) -> Sequence[Noise | None]:
        if kind is None:
            return [None] * len(places)
        return _in_planes(picked(pictures, places), [mixings[n] for n in places], space, finders)

    kinds = {place: (mixing.apart, mixing.noisy) for place, mixing in mixings.items()}
    return by_key([kinds.get(place) for place in range(len(pictures))], mixed)


def _in_planes(
    pictures: Tensor, mixings: Sequence[Mixing], space: Space, finders: Sequence[Finder]
) -> list[Noise]:
    """Measure in better channels. The mixings differ only in their matrices."""
    matrices, first = torch.stack([mixing.matrix for mixing in mixings]), mixings[0]
    planes = (matrices.to(pictures) @ pictures.flatten(2)).view(pictures.shape)
    if first.apart:
        parts = [automatic(one, space, finders) for one in planes[:, : first.noisy].split(1, 1)]
        parts += [[White(0.0)] * len(planes)] * (planes.shape[1] - first.noisy)
    else:
        parts = [gaussian(planes, space)]
    each = zip(mixings, *parts, strict=True)
    return [Planes(mixing.matrix, inner, mixing.reason) for mixing, *inner in each]


def _layered(pictures: Tensor, space: Space, finders: Sequence[Finder]) -> list[Noise | None]:
    """Peel off what the first finder finds, and let the others look beneath it."""
    found = finders[0](pictures)
    layers = [layer for layer in found if layer]
    peel = partial(beneath, layers, space=space, finders=finders[1:])
    return among([layer is not None for layer in found], pictures, peel)


def beneath(
    layers: Sequence[Layered], pictures: Tensor, space: Space, finders: Sequence[Finder] = ()
) -> list[Noise]:
    """Give each picture's layer the noise that is left when it has been peeled off."""
    peeled = [one.split(picture)[0].data for one, picture in zip(layers, pictures, strict=True)]
    rests = by_shape(peeled, partial(automatic, space=space, finders=finders))
    # Without other noise, the samples that were spared come back exactly.
    return [
        layer.around(White(0.0) if layer.spoilt_share() and rest.sigma < NEGLIGIBLE * std else rest)
        for layer, rest, std in zip(layers, rests, pictures.flatten(1).std(1).tolist(), strict=True)
    ]


def gaussian(pictures: Tensor, space: Space) -> list[Noise]:
    """Return noise that is Gaussian at each pixel, or photon noise."""
    if not measurable(pictures[0]):
        return in_turn(pictures, [lambda each: list(map(series_noise, each))], simplest)
    measurement = Measurement.of(pictures)
    # Bright stars leave little of a block's energy at fine scales too, but they leave the noise.
    fine = (measurement.reading.photons > MAYBE_PHOTONS) | (measurement.reading.white > WHITE)
    enlarged = partial(among, ~fine, step=_enlarged)
    return in_turn(measurement, [enlarged], partial(recognised, space=space))


def _enlarged(measurement: Measurement) -> list[Noise | None]:
    pictures, found = measurement.pictures, dict[int, Noise]()
    rooms = {place: room for place, room in enumerate(headrooms(pictures)) if room}
    small = [Enlarged(r.factor, White(0.0)).split(pictures[n])[0].data for n, r in rooms.items()]
    inners = by_shape(small, lambda stack: recognised(Measurement.of(stack), None))
    for (place, room), inner in zip(rooms.items(), inners, strict=True):
        if inner.sigma**2 > MOSTLY_REMOVED * room.left_out:
            found[place] = Enlarged(room.factor, inner)
    return [found.get(place) for place in range(len(pictures))]
