"""The noise of a whole picture, for a box that is restored alone, as in a preview."""

import copy

import torch

from torchpatch.observation.noise.gaussian import Map
from torchpatch.observation.noise.layered import Layered
from torchpatch.observation.noise.measured import Measured
from torchpatch.observation.noise.model import Noise


def in_box(noise: Noise, box: tuple[slice, ...], index: int | None = None) -> Noise:
    """Return a picture's noise as that of a box of it. With an `index`, the noise is a batch's."""
    if index is not None:
        noise = noise.for_picture(index)
    noise = copy.copy(noise)
    if isinstance(noise, Map) and torch.as_tensor(noise.sigma).ndim >= len(box) > 0:
        lengths = noise.sigma.shape[-len(box) :]
        spans = (slice(None) if n == 1 else span for n, span in zip(lengths, box, strict=True))
        noise.sigma = noise.sigma[..., *spans]
    elif isinstance(noise, Layered):
        noise.inner = tuple(in_box(inner, box) for inner in noise.inner)
    elif isinstance(noise, Measured) and noise.place is not None and box:
        rows, columns = noise.place.centres
        centres = rows - box[0].start, columns - box[1].start
        space = tuple(span.stop - span.start for span in box)
        noise.place = noise.place._replace(centres=centres, space=space)
    return noise
