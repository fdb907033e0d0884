"""Blind noise estimation, for pictures about which nothing is known.

Whatever lies on top of the noise, or is not in ordinary channels at an ordinary size, is removed
first, as a layer of the model. One score chooses the noise that is left. All functions take
`(pictures, channels, *space)`, and answer for each picture as if it were alone.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchpatch.backends.devices import median, move
from torchpatch.estimation.noise.batching import where_given
from torchpatch.estimation.noise.candidates import Space, selected_models
from torchpatch.estimation.noise.channels import Mixing, find_mixings
from torchpatch.estimation.noise.enlargement import without_repeats
from torchpatch.estimation.noise.impulses import find_impulses
from torchpatch.estimation.noise.likelihood import fit_laws
from torchpatch.estimation.noise.pca import pca_sigmas
from torchpatch.estimation.noise.periodic import find_periodic
from torchpatch.estimation.noise.photon import are_counts
from torchpatch.estimation.noise.stripes import find_stripes
from torchpatch.observation.noise.enlarged import Repeated
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.impulses import DENSE, Impulses
from torchpatch.observation.noise.layered import Layered
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.planes import Planes
from torchpatch.ops.batches import among, by_key, by_shape, in_turn, picked
from torchpatch.ops.filters import box_mean

Finder = Callable[[Tensor], Sequence[Layered | None]]
Core = Callable[[Tensor], Sequence[Noise]]

# Each finder looks beneath the layers that those before it found, so none hides the next.
FINDERS: tuple[Finder, ...] = (find_impulses, find_periodic, find_stripes)
NEGLIGIBLE = 0.015  # The network finds about this share of the contrast in a clean photograph.
# The calmer half of a picture has at least this share of the impulses that chance gives it. Print
# and line drawings have under a third there.
LEAST_IN_CALM, CALM_BOX = 0.7, 9
MOST_JOINED = 2.5  # Impulses that show in only half of a picture reach two.
RANKS = 3  # The best model, and one for each time that the check tries again.


def automatic(
    pictures: Tensor, space: Space, finders: Sequence[Finder] = FINDERS, rank: int = 0
) -> list[Noise]:
    """Return the noise of each picture, or of the larger one of extent `space` that it samples.

    A `rank` above zero asks for a runner-up of the score, within the same layers.
    """

    def repeated(small: list[Tensor]) -> list[Noise]:
        inner = partial(automatic, space=None, finders=finders, rank=rank)
        return list(map(Repeated, by_shape(small, inner)))

    small = without_repeats(pictures := pictures.detach())
    otherwise = partial(_at_own_size, space=space, finders=finders, rank=rank)
    return in_turn(pictures, [lambda _: where_given(small, repeated)], otherwise)


def ranked_models(pictures: Tensor, space: Space) -> list[list[Noise]]:
    """Return each picture's different models, from the best score down."""
    by_rank = [automatic(pictures, space, rank=rank) for rank in range(RANKS)]
    return [list({repr(one): one for one in own}.values()) for own in zip(*by_rank, strict=True)]


def _at_own_size(
    pictures: Tensor, space: Space, finders: Sequence[Finder], rank: int
) -> list[Noise]:
    """Change the channels where that helps, and else look for each layer in turn."""
    found = find_mixings(pictures)
    by_pca = among([mixing is not None for mixing in found], pictures, pca_sigmas)
    mixings = [None if sigma else mixing for mixing, sigma in zip(found, by_pca, strict=True)]
    # Impulses in most of one channel's blocks pass for its noise, so they are looked for first.
    searched = [find_impulses in finders and not (mixing and mixing.apart) for mixing in mixings]
    impulses = among(searched, pictures, plausible_impulses)
    others = [finder for finder in finders if finder is not find_impulses]
    core = partial(selected_models, space=space, rank=rank)

    def alike(key: tuple[bool, object], places: list[int]) -> list[Noise]:
        own, (has_impulses, has_mixing) = picked(pictures, places), key
        if has_impulses:
            rest = partial(automatic, space=space, finders=others, rank=rank)
            return beneath([one for n in places if (one := impulses[n])], own, rest)
        if has_mixing:
            apart = partial(automatic, space=space, finders=finders, rank=rank)
            return _in_planes(own, [mix for n in places if (mix := mixings[n])], apart, core)
        return layered(own, others, core)

    each = zip(impulses, mixings, strict=True)
    keys = [(True, None) if hit else (False, mix and (mix.apart, mix.noisy)) for hit, mix in each]
    return by_key(keys, alike)


def plausible_impulses(pictures: Tensor) -> list[Impulses | None]:
    """Return each picture's impulses, unless the scene or single photons explain them better."""
    found = find_impulses(pictures)
    models = [one for one in found if one]

    def hold(own: Tensor) -> list[Impulses | None]:
        each = zip(models, fit_laws(own), _follow_the_scene(models, own), strict=True)
        return [None if are_counts(fits) or follows else one for one, fits, follows in each]

    return among([one is not None for one in found], pictures, hold)


def _follow_the_scene(models: Sequence[Impulses], pictures: Tensor) -> list[bool]:
    """True impulses fall anywhere. Those that keep to the busy places are thin lines and print."""
    ((cleaned, known),) = Impulses._split_batch(models, pictures)
    assert known is not None
    slopes = cleaned.diff(dim=-1).abs()[..., 1:, :] + cleaned.diff(dim=-2).abs()[..., 1:]
    # The larger box keeps an impulse's own remains from making its place a busy one.
    busy = box_mean(slopes, (CALM_BOX, CALM_BOX)).flatten(1)
    calm, hit = busy <= median(busy[:, ::7])[:, None], ~known[..., 1:, 1:].flatten(1)
    expected = calm.float().mean(1) * hit.sum(1)
    keep_to_edges = (hit & calm).sum(1) + 3 * expected.sqrt() < LEAST_IN_CALM * expected
    # Dense print leaves nothing busy behind, but its strokes join far more often than by chance.
    share = hit.float().mean(1)
    joined = (~known[..., 1:, :] & ~known[..., :-1, :]).flatten(1).float().mean(1)
    return (keep_to_edges | ((share > DENSE) & (joined > MOST_JOINED * share**2))).tolist()


def _in_planes(
    pictures: Tensor, mixings: Sequence[Mixing], apart: Core, together: Core
) -> list[Noise]:
    """Measure in better channels. The mixings differ only in their matrices."""
    matrices, first = torch.stack([mixing.matrix for mixing in mixings]), mixings[0]
    planes = move(matrices.to(pictures.dtype), pictures.device) @ pictures.flatten(2)
    planes = planes.view(pictures.shape)
    if first.apart:
        parts = [apart(one) for one in planes[:, : first.noisy].split(1, 1)]
        parts += [[White(0.0)] * len(planes)] * (planes.shape[1] - first.noisy)
    else:
        parts = [together(planes)]
    each = zip(mixings, *parts, strict=True)
    return [Planes(mixing.matrix, inner, mixing.reason) for mixing, *inner in each]


def layered(pictures: Tensor, finders: Sequence[Finder], core: Core) -> list[Noise]:
    """Remove what each finder finds, and let `core` measure what is left."""
    if not finders:
        return list(core(pictures))
    found, rest = finders[0](pictures), partial(layered, finders=finders[1:], core=core)
    remove = partial(beneath, [layer for layer in found if layer], rest=rest)
    return in_turn(pictures, [partial(among, list(map(bool, found)), step=remove)], rest)


def beneath(layers: Sequence[Layered], pictures: Tensor, rest: Core) -> list[Noise]:
    """Give each picture's layer the noise that is left without it. All layers are of one class."""
    (part,) = layers[0]._split_batch(layers, pictures)
    rests = rest(part.data)
    if isinstance(layers[0], Impulses):  # Without other noise, spared samples come back exactly.
        each = zip(layers, rests, _contrasts(pictures), strict=True)
        rests = [
            White(0.0) if layer.spoilt_share() and rest.sigma < NEGLIGIBLE * contrast else rest
            for layer, rest, contrast in each
        ]
    return [layer.around(rest) for layer, rest in zip(layers, rests, strict=True)]


def _contrasts(pictures: Tensor) -> list[float]:
    """Return each picture's standard deviation, without its darkest and brightest values."""
    some = pictures.flatten(1)[:, :: pictures[0].numel() // 4999 + 1].sort().values
    cut = some.shape[1] // 25
    return some[:, cut : some.shape[1] - cut].std(1).tolist()
