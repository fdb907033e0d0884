"""The step between two passes, in two sweeps over `(batch, channels, pixels)`.

`methods/progressive/reinjection.py` is the readable twin.
"""

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.fused.runtime import Floats, flat_floats, kernel, step
from torchpatch.backends.fused.team import Team, run, tasks_of, team_for

TASK_PIXELS = 2**13


def _flat(pictures: Tensor) -> Floats:
    return flat_floats(pictures).reshape(*pictures.shape[:2], -1)


def _team(pictures: Floats) -> Team:
    return team_for(len(pictures) * -(-pictures.shape[2] // TASK_PIXELS))


def estimate_and_power(
    constants: Tensor, noise: Tensor, *pictures: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the estimate, and its residual's energy at each pixel over the noise's variance."""
    given, shape = tuple(map(_flat, pictures)), pictures[0].shape
    estimate, power = np.empty_like(given[0]), np.empty((shape[0], given[0].shape[2]), np.float32)
    run(_team(estimate), _estimate, _flat(constants), given, _flat(noise), estimate, power)
    return torch.from_numpy(estimate.reshape(shape)), torch.from_numpy(
        power.reshape(len(power), 1, *shape[2:])
    )


def reinject(
    constants: Tensor, power: Tensor, noise: Tensor, *pictures: Tensor
) -> tuple[Tensor, ...]:
    """Return the next data, pilot and variance. That takes the place of `power`, a local mean."""
    given, shape = tuple(map(_flat, pictures)), pictures[0].shape
    data, pilot = np.empty_like(given[0]), np.empty_like(given[0])
    run(_team(data), _reinject, _flat(constants), given, _flat(noise), _flat(power), data, pilot)
    return torch.from_numpy(data.reshape(shape)), torch.from_numpy(pilot.reshape(shape)), power


@kernel
def _estimate(
    team: Team,
    constants: Floats,
    pictures: tuple[Floats, ...],
    noise: Floats,
    estimates: Floats,
    powers: Floats,
) -> None:
    for task in tasks_of(team):
        entry, part = divmod(task, team.tasks // len(powers))
        span = slice(part * TASK_PIXELS, (part + 1) * TASK_PIXELS)
        (of_data, inertia), power = constants[entry, 0][:2], powers[entry][span]
        for i in range(len(power)):
            power[i] = 0
        for channel in range(estimates.shape[1]):
            at = entry, channel
            observed, given = pictures[0][at][span], pictures[1][at][span]
            filtered, previous, estimate = (
                pictures[2][at][span],
                pictures[3][at][span],
                estimates[at][span],
            )
            for i in range(len(power)):
                clean = filtered[i] + of_data * (given[i] - filtered[i])
                estimate[i] = clean = clean + inertia * (previous[i] - clean)
                power[i] += (observed[i] - clean) * (observed[i] - clean)
        _scale(power, noise[entry, 0], span, True)


@step
def _scale(values: Floats, noise: Floats, span: slice, divide: bool) -> None:
    """Multiply or divide by a part of a noise map, or by its only value."""
    if len(noise) == 1:
        factor = np.float32(1) / noise[0] if divide else noise[0]
        for i in range(len(values)):
            values[i] *= factor
    else:
        part = noise[span]
        for i in range(len(values)):
            values[i] = values[i] / part[i] if divide else values[i] * part[i]


@kernel
def _reinject(
    team: Team,
    constants: Floats,
    pictures: tuple[Floats, ...],
    noise: Floats,
    power: Floats,
    data: Floats,
    pilot: Floats,
) -> None:
    one = np.float32(1)
    for task in tasks_of(team):
        entry, part = divmod(task, team.tasks // len(power))
        span = slice(part * TASK_PIXELS, (part + 1) * TASK_PIXELS)
        perfect, keep, keep_slope, reinjected, pilot_noise, momentum, ridge, slope = constants[
            entry, 0
        ][2:]
        unexplained = variance = power[entry, 0][span]
        for i in range(len(unexplained)):
            unexplained[i] = max(one - unexplained[i] / perfect, -one)
        for channel in range(data.shape[1]):
            at = entry, channel
            observed, given = pictures[0][at][span], pictures[1][at][span]
            estimate, previous = pictures[2][at][span], pictures[3][at][span]
            next_data, next_pilot = data[at][span], pilot[at][span]
            for i in range(len(unexplained)):
                clean, kept = estimate[i], keep + keep_slope * unexplained[i]
                left = (given[i] - clean) * kept + (observed[i] - clean) * reinjected
                next_data[i] = clean + left
                next_pilot[i] = clean + left * pilot_noise + (clean - previous[i]) * momentum
        # exp(slope * unexplained) by a series and squarings, which vectorise. With the argument
        # under 8, it is right to float32's rounding.
        for i in range(len(variance)):
            x, factor = unexplained[i] * (slope / np.float32(8)), one
            for order in range(9, 0, -1):
                factor = one + factor * x * np.float32(1 / order)
            for _ in range(3):
                factor *= factor
            variance[i] = factor * ridge
        _scale(variance, noise[entry, 0], span, False)
