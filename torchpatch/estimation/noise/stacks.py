"""One noise model for the frames of a stack, so that the strength of denoising does not flicker.

Each frame is measured alone. Those that agree with the typical frame then take its model.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from torchpatch.backends.devices import widen
from torchpatch.observation.noise.layered import Layered
from torchpatch.observation.noise.model import Noise, variance_at

SIDE = {1: 1024, 2: 32, 3: 10}  # Models are compared at so many samples along each axis.
AGREEMENT = 0.1  # A sigma that is off by this share costs a denoiser about 0.1 dB.

_KNOWN: ContextVar[Sequence["Frame"] | None] = ContextVar("one_camera", default=None)


@contextmanager
def one_camera(known: Sequence["Frame"] = ()) -> Iterator[None]:
    """Within this block all pictures are frames of one stack, which may share their noise.

    The `known` frames decide on the model, or else those of each batch.
    """
    token = _KNOWN.set(known)
    try:
        yield
    finally:
        _KNOWN.reset(token)


class Frame(NamedTuple):
    """A frame's own estimate, and the `thumbnail` of its data."""

    noise: Noise
    samples: Tensor

    @classmethod
    def of(cls, noise: Noise, picture: Tensor) -> "Frame":
        """Describe a `(channels, *space)` picture."""
        return cls(noise, widen(thumbnail(picture, picture.ndim - 1)))

    def sigmas(self, noise: Noise) -> Tensor:
        """Return the standard deviation that a model expects at each of the samples."""
        return variance_at(core_of(noise), self.samples).expand_as(self.samples).clamp(min=0).sqrt()

    def agrees_with(self, common: Noise) -> bool:
        """Return whether a model has this frame's transforms, and expects as much noise in it."""
        if _transforms(common) != _transforms(self.noise):
            return False
        own = self.sigmas(self.noise)
        return bool((self.sigmas(common) - own).abs().nansum() <= AGREEMENT * own.nansum())

    def sharing(self, common: Noise | None) -> Noise:
        """Return the common model beneath this frame's own impulses and patterns, if it agrees."""
        return with_core(self.noise, common) if common and self.agrees_with(common) else self.noise


def thumbnail(field: Tensor, ndim: int) -> Tensor:
    """Return an even grid of samples along the last axes."""
    for axis in range(-ndim, 0):
        places = torch.arange(SIDE[ndim], device=field.device) * field.shape[axis] // SIDE[ndim]
        field = field.index_select(axis, places)
    return field


def typical_model(frames: Sequence[Frame]) -> Noise:
    """Return the median model of the commonest kind."""
    cores = [core_of(frame.noise) for frame in frames]
    kinds = [(type(core), _transforms(core)) for core in cores]
    ((usual, _),) = Counter(kinds).most_common(1)
    alike = [core for core, kind in zip(cores, kinds, strict=True) if kind == usual]
    alike.sort(key=lambda core: float(frames[len(frames) // 2].sigmas(core).nanmean()))
    return alike[len(alike) // 2]


def _common_model(frames: Sequence[Frame]) -> Noise | None:
    """Return the typical model, if most frames agree with it."""
    typical = typical_model(frames)
    agreeing = sum(frame.agrees_with(typical) for frame in frames)
    return typical if 2 * agreeing > len(frames) else None


def pooled(noises: Sequence[Noise], pictures: Sequence[Tensor] | Tensor) -> Sequence[Noise]:
    """Return a batch's estimates, shared as far as they agree if it is from `one_camera`."""
    known = _KNOWN.get()
    if known is None or len(known or noises) < 2 or pictures[0].is_complex():
        return noises
    frames = list(map(Frame.of, noises, pictures))
    common = _common_model(known or frames)
    return [frame.sharing(common) for frame in frames]


def _is_taken_off(noise: Noise) -> TypeGuard[Layered]:
    return isinstance(noise, Layered) and not noise._has_inverse()


def core_of(noise: Noise) -> Noise:
    """Return the noise beneath the layers that are only taken off, which differ between frames."""
    return core_of(noise.inner[0]) if _is_taken_off(noise) else noise


def with_core(noise: Noise, core: Noise) -> Noise:
    """Return the layers that are only taken off, around another core."""
    return noise.around(with_core(noise.inner[0], core)) if _is_taken_off(noise) else core


def _transforms(noise: Noise) -> tuple[object, ...]:
    core = core_of(noise)
    return (type(core), *map(_transforms, core.inner)) if isinstance(core, Layered) else ()
