"""The last corrections of frames: their tones, and the light of photons."""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, concatenate, map_pictures
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import floor_of, noise_of
from torchpatch.engine.frames.noises import layer_of
from torchpatch.engine.layers import Peeled
from torchpatch.engine.light import keep_light_of_frames


def with_tones(result: Restoration, captures: Sequence[Capture]) -> Restoration:
    """Put each frame's layer back around it."""
    layers = {n: layer for n, one in enumerate(captures) if (layer := layer_of(noise_of(one)))}
    if not layers:
        return result
    parts = []
    for place, layer in layers.items():
        capture = replace(captures[place], noise=layer)
        peeled, own = (
            Peeled([capture], [Peeled([capture])]),
            map_pictures(result, itemgetter(place)),
        )
        parts.append(map_pictures(peeled.rebuild([own]), itemgetter(None)))
    places, joined = list(layers), concatenate(parts)
    image = _put(result.image, places, joined.image)
    if result.variance is None or joined.variance is None:
        return Restoration(image)
    maps = {name: _put(whole, places, joined.maps[name]) for name, whole in result.maps.items()}
    return Restoration(image, _put(result.variance, places, joined.variance), maps)


def with_light(result: Restoration, captures: Sequence[Capture], values: Tensor) -> Restoration:
    """Keep the floor and the light of the frames that count photons."""
    models = {n: model for n, one in enumerate(captures) if (model := noise_of(one).photons())}
    if not (places := list(models)):
        return result
    floors = [-math.inf if (floor := floor_of([captures[n]])) is None else floor for n in places]
    image = result.image[places].maximum(values.new_tensor(floors).view(-1, *[1] * values[0].ndim))
    image = keep_light_of_frames(image, values[places], list(models.values()))
    return replace(result, image=_put(result.image, places, image))


def _put(whole: Tensor, places: list[int], part: Tensor) -> Tensor:
    return whole.index_put((torch.tensor(places, device=whole.device),), part.to(whole))
