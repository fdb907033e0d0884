"""The noise of a whole picture, for a box that is restored alone, as in a preview."""

import copy

from torchpatch.observation.noise.layered import Layered
from torchpatch.observation.noise.measured import Measured
from torchpatch.observation.noise.model import Noise


def in_box(noise: Noise, box: tuple[slice, ...]) -> Noise:
    """Return a picture's estimated noise as that of a box of it."""
    noise = copy.copy(noise)
    if isinstance(noise, Layered):
        noise.inner = tuple(in_box(inner, box) for inner in noise.inner)
    elif isinstance(noise, Measured) and noise.place is not None:
        rows, columns = noise.place.centres
        centres = rows - box[0].start, columns - box[1].start
        space = tuple(span.stop - span.start for span in box)
        noise.place = noise.place._replace(centres=centres, space=space)
    return noise
