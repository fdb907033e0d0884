"""How each command's files and options describe a measurement."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchpatch import setups
from torchpatch.aggregation.restoration import Restoration
from torchpatch.io import Picture
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.operator import Identity

CHANNELS = 1  # The channel axis of `Picture.batch`.


class Measurement(NamedTuple):
    """Observations, a picture that stands for the output, and a last step for the result."""

    seen: Sequence[Observation]
    template: Picture
    finish: Callable[[Restoration], Restoration] = lambda result: result


def _denoise(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    data = pictures[0].batch(arguments.ndim)
    seen = setups.observe(data, Identity(), arguments.sigma, arguments.ndim, CHANNELS)
    return Measurement([seen], pictures[0])


MEASUREMENTS: dict[str, Callable[[Sequence[Picture], Namespace], Measurement]] = {
    "denoise": _denoise,
}
