"""How much of the noise goes: one strength, or one for brightness and one for colour."""

import math
from collections.abc import Callable, Sequence
from numbers import Real

from torch import Tensor

Strength = float | Sequence[float]
Colour = Callable[[Tensor], Tensor]


def checked(strength: Strength) -> float | tuple[float, float]:
    """Return a number, or a pair of different ones."""
    is_pair = isinstance(strength, Sequence) and not isinstance(strength, str)
    parts: list[float] = list(strength) if is_pair else [strength] * 2  # type: ignore[arg-type, list-item]
    numbers = len(parts) == 2 and all(isinstance(one, Real | Tensor) for one in parts)
    if not numbers or not all(0 <= one < math.inf for one in parts):
        raise ValueError(
            "strength must be a number of at least 0, or a pair of them for brightness and "
            f"colour, got {strength!r}"
        )
    return parts[0] if parts[0] == parts[1] else (parts[0], parts[1])


def pair(strength: Strength) -> tuple[float, float]:
    """Return the strengths for brightness and for colour."""
    return (strength[0], strength[1]) if isinstance(strength, Sequence) else (strength, strength)


def of_channels(pictures: Tensor) -> Tensor:
    """Return how the channels of a batch differ from their mean."""
    return pictures - pictures.mean(1, keepdim=True)


def with_grain(
    data: Tensor, result: Tensor, strength: Strength, colour: Colour = of_channels
) -> Tensor:
    """Give a batch back the shares of the removed noise that strengths under one leave."""
    (brightness, chroma), removed = (1 - min(one, 1) for one in pair(strength)), data - result
    result = result + brightness * removed
    return result if chroma == brightness else result + (chroma - brightness) * colour(removed)
