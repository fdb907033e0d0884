"""Blind noise estimation, for pictures about which nothing is known.

Whatever is not Gaussian, or not in ordinary channels at an ordinary size, is removed first, as a
layer of the model. The noise-estimation network measures what is left. All functions take
`(pictures, channels, *space)`, and answer for each picture as if it were alone.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.estimation.noise.batching import where_given
from torchpatch.estimation.noise.channels import Mixing, find_mixings
from torchpatch.estimation.noise.enlargement import oversamplings, without_repeats
from torchpatch.estimation.noise.flat_blocks import simplest_models
from torchpatch.estimation.noise.impulses import find_impulses
from torchpatch.estimation.noise.measuring import Measurement, measurable
from torchpatch.estimation.noise.pca import pca_sigmas
from torchpatch.estimation.noise.periodic import find_periodic
from torchpatch.estimation.noise.selection import MAYBE_PHOTONS, WHITE, Space, selected_models
from torchpatch.estimation.noise.series import series_noises
from torchpatch.estimation.noise.speckle import find_speckle
from torchpatch.estimation.noise.stripes import find_stripes
from torchpatch.observation.noise.enlarged import Enlarged, Repeated
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.impulses import Impulses
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.periodic import Periodic
from torchpatch.observation.noise.planes import Planes
from torchpatch.observation.noise.speckle import Speckle
from torchpatch.observation.noise.stripes import Stripes
from torchpatch.ops.batches import among, by_key, by_shape, in_turn, picked

Layer = Impulses | Periodic | Stripes | Speckle
Finder = Callable[[Tensor], Sequence[Layer | None]]

FINDERS: tuple[Finder, ...] = (find_impulses, find_periodic, find_stripes, find_speckle)
NEGLIGIBLE = 0.015  # The network finds about this share of the contrast in a clean photograph.
MOSTLY_REMOVED = 4.0  # Enlarged noise must exceed what the smaller picture leaves out by this.


def automatic(pictures: Tensor, space: Space, finders: Sequence[Finder] = FINDERS) -> list[Noise]:
    """Return the noise of each picture, or of the larger one of extent `space` that it samples."""

    def repeated(small: list[Tensor]) -> list[Noise]:
        return list(map(Repeated, by_shape(small, partial(automatic, space=None, finders=finders))))

    small = without_repeats(pictures := pictures.detach())
    otherwise = partial(_at_own_size, space=space, finders=finders)
    return in_turn(pictures, [lambda _: where_given(small, repeated)], otherwise)


def _at_own_size(pictures: Tensor, space: Space, finders: Sequence[Finder]) -> list[Noise]:
    """Change the channels where that helps, and else look for each layer in turn."""
    found = find_mixings(pictures)
    by_pca = among([mixing is not None for mixing in found], pictures, pca_sigmas)
    mixings = [None if sigma else mixing for mixing, sigma in zip(found, by_pca, strict=True)]
    # Impulses in most of one channel's blocks pass for its noise, so they are looked for first.
    searched = [find_impulses in finders and not (mixing and mixing.apart) for mixing in mixings]
    impulses = among(searched, pictures, find_impulses)
    others = [finder for finder in finders if finder is not find_impulses]

    def alike(key: tuple[bool, object], places: list[int]) -> list[Noise]:
        own, (has_impulses, has_mixing) = picked(pictures, places), key
        if has_impulses:
            return beneath([one for n in places if (one := impulses[n])], own, space, others)
        if has_mixing:
            return _in_planes(own, [mix for n in places if (mix := mixings[n])], space, finders)
        layers = [partial(_layered, space=space, finders=others[n:]) for n in range(len(others))]
        return in_turn(own, layers, partial(_gaussian, space=space))

    each = zip(impulses, mixings, strict=True)
    keys = [(True, None) if hit else (False, mix and (mix.apart, mix.noisy)) for hit, mix in each]
    return by_key(keys, alike)


def _in_planes(
    pictures: Tensor, mixings: Sequence[Mixing], space: Space, finders: Sequence[Finder]
) -> list[Noise]:
    """Measure in better channels. The mixings differ only in their matrices."""
    matrices, first = torch.stack([mixing.matrix for mixing in mixings]), mixings[0]
    planes = move(matrices.to(pictures.dtype), pictures.device) @ pictures.flatten(2)
    planes = planes.view(pictures.shape)
    if first.apart:
        parts = [automatic(one, space, finders) for one in planes[:, : first.noisy].split(1, 1)]
        parts += [[White(0.0)] * len(planes)] * (planes.shape[1] - first.noisy)
    else:
        parts = [_gaussian(planes, space)]
    each = zip(mixings, *parts, strict=True)
    return [Planes(mixing.matrix, inner, mixing.reason) for mixing, *inner in each]


def _layered(pictures: Tensor, space: Space, finders: Sequence[Finder]) -> list[Noise | None]:
    """Remove what the first finder finds, and let the others look beneath it."""
    found = finders[0](pictures)
    layers = [layer for layer in found if layer]
    remove = partial(beneath, layers, space=space, finders=finders[1:])
    return among([layer is not None for layer in found], pictures, remove)


def beneath(
    layers: Sequence[Layer], pictures: Tensor, space: Space, finders: Sequence[Finder] = ()
) -> list[Noise]:
    """Give each picture's layer the noise that is left without it. All layers are of one class."""
    (part,) = layers[0]._split_batch(layers, pictures)  # type: ignore[arg-type]
    rests = automatic(part.data, space, finders)
    if isinstance(layers[0], Impulses):  # Without other noise, spared samples come back exactly.
        each = zip(layers, rests, pictures.flatten(1).std(1).tolist(), strict=True)
        rests = [
            White(0.0) if layer.spoilt_share() and rest.sigma < NEGLIGIBLE * contrast else rest
            for layer, rest, contrast in each
        ]
    return [layer.around(rest) for layer, rest in zip(layers, rests, strict=True)]


def _gaussian(pictures: Tensor, space: Space) -> list[Noise]:
    """Return noise that is Gaussian at each pixel, or photon noise."""
    if not measurable(pictures[0]):
        return in_turn(pictures, [series_noises], simplest_models)
    measurement = Measurement.of(pictures)
    # Bright stars leave little of a block's energy at fine scales too, but they leave the noise.
    fine = (measurement.prediction.photons > MAYBE_PHOTONS) | (measurement.prediction.white > WHITE)
    enlarged = partial(among, ~fine, step=_enlarged)
    return in_turn(measurement, [enlarged], partial(selected_models, space=space))


def _enlarged(measurement: Measurement) -> list[Noise | None]:
    pictures, found = measurement.pictures, dict[int, Noise]()
    excesses = {place: excess for place, excess in enumerate(oversamplings(pictures)) if excess}
    small = [Enlarged(e.factor, White(0.0)).split(pictures[n])[0].data for n, e in excesses.items()]
    inners = by_shape(small, lambda stack: selected_models(Measurement.of(stack), None))
    for (place, excess), inner in zip(excesses.items(), inners, strict=True):
        if inner.sigma**2 > MOSTLY_REMOVED * excess.left_out:
            found[place] = Enlarged(excess.factor, inner)
    return [found.get(place) for place in range(len(pictures))]
