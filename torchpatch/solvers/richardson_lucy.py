"""Multiplicative updates with momentum, which have the fixed point of Richardson-Lucy."""

from torch import Tensor

from torchpatch.engine.system import LinearSystem

LEAST_SHARE = 0.25  # A step leaves at least this share of a pixel, which can then still recover.
TINY = 1e-7  # Of the picture's standard deviation.


def richardson_lucy(
    system: LinearSystem,
    floor: Tensor,
    flux: Tensor,
    rounds: int,
    prior: Tensor | float = 0.0,
    precision: Tensor | float = 0.0,
) -> Tensor:
    """Approach the flux above `floor` that fits the data, under a white prior of this precision."""
    system, axes = system.at(floor + flux), tuple(range(1, flux.ndim))
    wanted = system.information - system.precision_times(floor) + precision * prior
    previous = flux
    for index in range(rounds):
        ahead = flux.lerp(previous, -index / (index + 3)).maximum(LEAST_SHARE * flux)
        found = system.precision_times(ahead) + precision * ahead
        # Nothing sees the corners of a margin, where rounding is all that is left of `found`.
        least = 1e-6 * found.detach().amax(axes, keepdim=True)
        ratio = (wanted + least) / (found.clamp(min=0) + least)
        previous, flux = flux, (ahead * ratio.clamp(min=LEAST_SHARE)).clamp(min=TINY)
    return flux
