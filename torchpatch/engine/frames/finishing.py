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
from torchpatch.engine.layers import joined
from torchpatch.engine.light import keep_light_of_frames
from torchpatch.observation.noise.model import Noise


def with_tones(result: Restoration, noises: Sequence[Noise], values: Tensor) -> Restoration:
    """Put each frame's layer back around it."""
    layers = {place: layer for place, noise in enumerate(noises) if (layer := layer_of(noise))}
    if not (places := list(layers)):
        return result
    each = (joined(layers[n], values[n], [map_pictures(result, itemgetter(n))]) for n in places)
    toned = concatenate([map_pictures(own, itemgetter(None)) for own in each])
    image = _put(result.image, places, toned.image)
    if result.variance is None or toned.variance is None:
        return Restoration(image)
    maps = {name: _put(whole, places, toned.maps[name]) for name, whole in result.maps.items()}
    return Restoration(image, _put(result.variance, places, toned.variance), maps)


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
