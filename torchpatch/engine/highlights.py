"""Saturated highlights under a blur, such as lamps, which the solution leaves out."""

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, with_more_variance
from torchpatch.observation.operators.operator import Operator

ROUNDS = 40
SPILL = 2.0  # The weight of the flux that a rise puts into samples that did not saturate.
HIDDEN = (0.88, 0.99)  # Between these shares of its flux in saturated samples, a pixel may rise.


def with_highlights(
    result: Restoration, operator: Operator, data: Tensor, clipped: Tensor
) -> Restoration:
    """Raise the pixels that only saturated samples see, until those get at least their value.

    The solution left such samples out. Held to them, it would ring: no prior expects a lamp.
    """
    image, at_top = result.image, clipped.to(result.image.dtype)
    seen = operator.adjoint(torch.ones_like(at_top))
    least = 0.05 * seen.amax(tuple(range(1, seen.ndim)), keepdim=True)
    share = operator.adjoint(at_top) / seen.clamp(min=least)
    free = ((share - HIDDEN[0]) / (HIDDEN[1] - HIDDEN[0])).clamp(0, 1)
    # Dividing by what a rise of all free pixels gives makes a step that cannot overshoot.
    reach = operator.adjoint(operator(free)).clamp(min=1e-4)
    short, added = (data - operator(image)) * at_top, torch.zeros_like(image)
    for _ in range(ROUNDS):
        gained = operator(added)
        wanted = (short - gained).clamp(min=0).where(clipped, -SPILL * gained)
        added = (added + free * operator.adjoint(wanted) / reach).clamp(min=0)
    if result.variance is None:
        return Restoration(image + added)
    # What was added is a lower bound, so the error may be as large again.
    return with_more_variance(result, image + added, added.square())
