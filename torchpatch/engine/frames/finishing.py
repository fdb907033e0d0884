"""The last corrections of frames: their tones, the flux of spots, and the light of photons."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, concatenate, map_pictures
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import floor_of, noise_of
from torchpatch.engine.flux import SMALLEST_SIDE, keep_flux
from torchpatch.engine.frames.noises import layer_of, variances
from torchpatch.engine.layers import Peeled
from torchpatch.engine.light import keep_light_of_frames
from torchpatch.estimation.sources import frames_with_peaks
from torchpatch.observation.noise.gaussian import Map
from torchpatch.observation.operators.operator import Identity


def with_tones(result: Restoration, captures: Sequence[Capture]) -> Restoration:
    """Put each frame's layer back around it."""
    layers = {n: layer for n, one in enumerate(captures) if (layer := layer_of(noise_of(one)))}

    def joined(place: int, own: Restoration) -> Restoration:
        capture = replace(captures[place], noise=layers[place])
        return Peeled([capture], [Peeled([capture])]).rebuild([own])

    return _changed(result, list(layers), joined)


def with_flux(result: Restoration, captures: Sequence[Capture], values: Tensor) -> Restoration:
    """Apply `keep_flux` to the few frames that may be fields of spots."""
    if min(values.shape[2:]) < SMALLEST_SIDE.get(values.ndim - 2, math.inf):
        return result
    sigma = variances(list(map(noise_of, captures)), result.image).sqrt()
    chosen = frames_with_peaks(values.detach(), result.image.detach(), sigma)
    if not chosen:
        return result
    # On the host: the search decides much, and each decision would wait for a GPU.
    given, levels = values[chosen].cpu(), sigma[chosen].cpu()

    def kept(place: int, own: Restoration) -> Restoration:
        index = chosen.index(place)
        return keep_flux(own, Capture(given[index], Identity(), Map(levels[index])), Identity())

    return _changed(result, chosen, kept, torch.device("cpu"))


def with_light(result: Restoration, captures: Sequence[Capture], values: Tensor) -> Restoration:
    """Keep the floor and the light of the frames that count photons."""
    models = {n: model for n, one in enumerate(captures) if (model := noise_of(one).photons())}
    if not (places := list(models)):
        return result
    floors = [-math.inf if (floor := floor_of([captures[n]])) is None else floor for n in places]
    image = result.image[places].maximum(values.new_tensor(floors).view(-1, *[1] * values[0].ndim))
    image = keep_light_of_frames(image, values[places], list(models.values()))
    return replace(result, image=_put(result.image, places, image))


def _changed(
    result: Restoration,
    chosen: list[int],
    change: Callable[[int, Restoration], Restoration],
    device: torch.device | None = None,
) -> Restoration:
    """Apply a change to each of the chosen frames, given its place, on any `device`."""
    if not chosen:
        return result
    found, parts = map_pictures(result, lambda picture: picture[chosen].to(device)), []
    for index, place in enumerate(chosen):
        changed = change(place, map_pictures(found, partial(torch.select, dim=0, index=index)))
        parts.append(map_pictures(changed, lambda picture: picture[None]))
    kept = concatenate(parts)
    image = _put(result.image, chosen, kept.image)
    if result.variance is None or kept.variance is None:
        return Restoration(image)
    maps = {name: _put(picture, chosen, kept.maps[name]) for name, picture in result.maps.items()}
    return Restoration(image, _put(result.variance, chosen, kept.variance), maps)


def _put(whole: Tensor, places: list[int], part: Tensor) -> Tensor:
    return whole.index_put((torch.tensor(places, device=whole.device),), part.to(whole))
