"""The last corrections of a result, so that numbers can be taken from it."""

from collections.abc import Sequence
from dataclasses import replace

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import floor_of
from torchpatch.engine.flux import keep_flux
from torchpatch.engine.light import keep_light
from torchpatch.observation.noise.layered import Layered
from torchpatch.observation.operators.operator import Operator


def made_measurable(
    result: Restoration, captures: Sequence[Capture], crop: Operator, keeps_flux: bool
) -> Restoration:
    """Keep the flux of spots, the floor, and the light of photons.

    The captures' operators take the result as it is, and `crop` cuts the picture from it.
    """
    first = captures[0]
    spoilt = isinstance(first.noise, Layered) and first.noise.alters_data()
    if keeps_flux and len(captures) == 1 and not spoilt and not first.data.is_complex():
        result = keep_flux(result, first, crop)
    image = result.image
    if (floor := floor_of(captures)) is not None:
        image = image.clamp(min=floor)
    return replace(result, image=keep_light(image, captures))
