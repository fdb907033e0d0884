"""The step between two passes, which puts part of the removed noise back for the next to judge."""

from typing import Any, NamedTuple

from torch import Tensor

from torchpatch.backends.library import LibraryOperator, on_tensors
from torchpatch.backends.safety import loop_of
from torchpatch.ops.filters import box_mean, compiled_filters

RESIDUAL_BOX = {1: 49, 2: 7, 3: 4}


class Reinjection(NamedTuple):
    """The step's numbers, for each entry. See `Constants` for the others.

    Attributes:
        of_data: The data's share in the estimate. A negative one stretches the noise.
        perfect: The energy of a perfect estimate's residual at a pixel, over the noise's variance.
        ridge: The next pass's factor on that variance, where all the noise was found.
        ridge_slope: The change of its log with the share that was not found.
    """

    of_data: Tensor
    inertia: Tensor
    perfect: Tensor
    keep: Tensor
    keep_slope: Tensor
    reinject: Tensor
    pilot_noise: Tensor
    momentum: Tensor
    ridge: Tensor
    ridge_slope: Tensor


def reinjected(
    backend: str, constants: Tensor, noise: Tensor, *pictures: Tensor
) -> tuple[Tensor, ...]:
    """Return the next pass's data and pilot, this one's estimate, and the next one's noise.

    `constants` has a `Reinjection` on its last axis. `pictures` are the observed ones, the pass's
    data and its result, and the last estimate.
    """
    step = REINJECT.call if backend == "fused" else _reinject
    return step(backend, constants, noise, *pictures)


def _reinject(
    backend: str, constants: Tensor, noise: Tensor, *pictures: Tensor
) -> tuple[Tensor, ...]:
    observed, data, filtered, previous = pictures
    box = (RESIDUAL_BOX[data.ndim - 2],) * (data.ndim - 2)
    if backend == "fused":
        constants, noise = (one.expand(len(data), *one.shape[1:]) for one in (constants, noise))
        estimate, power = loop_of(backend, "estimate_and_power")(constants, noise, *pictures)
        with compiled_filters():
            given = constants, box_mean(power, box), noise, observed, data, estimate, previous
        data, pilot, variance = loop_of(backend, "reinject")(*given)
        return data, pilot, estimate, variance
    step = Reinjection(*constants.split(1, -1))
    estimate = filtered.lerp(data, step.of_data).lerp(previous, step.inertia)
    residual = observed - estimate
    power = box_mean(residual.square().sum(1, keepdim=True) / noise, box)
    unexplained = (1 - power / step.perfect).clamp(min=-1)
    kept = step.keep.addcmul(unexplained, step.keep_slope)
    left = ((data - estimate) * kept).addcmul(residual, step.reinject)
    pilot = estimate.addcmul(left, step.pilot_noise).addcmul(estimate - previous, step.momentum)
    variance = noise * step.ridge * (unexplained * step.ridge_slope).exp()
    return estimate + left, pilot, estimate, variance


def _empty_results(*arguments: Any) -> tuple[Tensor, ...]:
    data = arguments[-1]
    return tuple(map(data.new_empty, (*[data.shape] * 3, data[:, :1].shape)))


# As an operator, it computes the same in a plain call, in a traced graph and under autograd.
REINJECT = LibraryOperator(
    "reinject(str backend, Tensor constants, Tensor noise, Tensor observed, Tensor data, "
    "Tensor filtered, Tensor previous) -> (Tensor, Tensor, Tensor, Tensor)",
    _reinject,
    _empty_results,
    on_tensors,
)
