"""Stripes: the fixed-pattern noise of rows and columns, from line sensors and CMOS read-out."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.backends.devices import median, nanmedian, widen
from torchpatch.observation.fields import finite
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.layered import Layered, Part, stack_parts
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.neighbourhoods import per_plane
from torchpatch.ops.batches import by_key, picked

MOST_COLUMNS = 384  # So many samples of a row are read. With more, the scene limits the result.
SHORTEST = 8  # A row with fewer samples cannot tell its offset from the scene.
# A gap is the difference between a sample and the one above it, and a row's step is the value that
# its gaps agree on. The next four constants gave the least error of the offsets on train_cc0.
AGREEMENT = 2.0  # The width of the gaps' robust weights, in median absolute deviations.
SCENE_LEAK = 0.25  # The scene's part in a row's step, in median absolute deviations of the gaps.
LEAST_LEAK = 0.06  # That part is at least this many stripe sigmas, however well the gaps agree.
EDGE_FREEDOM = 0.15  # The share of a step's square that is granted to the scene in the next round.
SURE_EDGE = 4.0  # Offsets hardly ever make a step of more sigmas, so it soon loses all weight.
ROUNDS = 5  # Further rounds of reweighting change nothing.


class Stripes(Layered):
    """Independent offsets of deviation `rows` on each row and `columns` on each column.

    Each channel, and each slice of a volume, has its own. `rest` is the deviation of the noise
    that they lie on.

    Examples:
        >>> Stripes(rows=3, rest=4).sigma
        5.0
    """

    def __init__(self, rows: float = 0.0, columns: float = 0.0, *, rest: float = 0.0) -> None:
        self.rows = float(finite(rows, "rows", at_least=0))
        self.columns = float(finite(columns, "columns", at_least=0))
        rest = float(finite(rest, "rest", at_least=0))
        self.sigma = math.hypot(self.rows, self.columns, rest)
        self.inner: tuple[Noise, ...] = (White(rest),)

    def split(self, data: Tensor) -> list[Part]:
        """Return the data less the offsets that it shows."""
        return self._split_one(data)

    @classmethod
    def _split_batch(cls, models: Sequence[Self], pictures: Tensor) -> list[Part]:
        if pictures.ndim < 4 or min(pictures.shape[-2:]) < SHORTEST:
            return [Part(pictures)]

        def alike(_: object, places: list[int]) -> list[Part]:
            rows, columns = [models[n].rows for n in places], [models[n].columns for n in places]
            planes = picked(pictures, places).flatten(0, -3)
            live = ~_saturated(planes.detach())
            if any(rows):
                planes = planes - live * _row_offsets(planes, live, rows)
            if any(columns):
                planes = planes - live * _row_offsets(planes.mT, live.mT, columns).mT
            return list(map(Part, planes.reshape(-1, *pictures.shape[1:])))

        return [stack_parts(by_key([(one.rows > 0, one.columns > 0) for one in models], alike))]

    def variance(self, signal: Tensor) -> Tensor:
        """See `Noise.variance`."""
        return widen(super().variance(signal)) + self.rows**2 + self.columns**2

    def describe(self) -> str:
        """Return a few plain words for users."""
        named = {"row": self.rows, "column": self.columns}
        found = [f"{name} stripes of sigma {value:.3g}" for name, value in named.items() if value]
        return " and ".join(found) or "no stripes"

    def __repr__(self) -> str:
        return f"Stripes(rows={self.rows:.4g}, columns={self.columns:.4g}, inner={self.inner[0]!r})"


def _saturated(planes: Tensor) -> Tensor:
    """Mark the flat 2 x 2 squares at a plane's extremes, where clipping has hidden the stripes."""
    extreme = (planes == planes.amax((1, 2), True)) | (planes == planes.amin((1, 2), True))
    squares = extreme[:, 1:] & extreme[:, :-1]
    squares = pad(squares[..., 1:] & squares[..., :-1], [1] * 4)
    squares = squares[:, 1:] | squares[:, :-1]
    return squares[..., 1:] | squares[..., :-1]


def _row_offsets(planes: Tensor, live: Tensor, sigmas: Sequence[float]) -> Tensor:
    """Return `(planes, H, 1)` offsets, given their standard deviation in each picture.

    They minimise `sum(offsets**2) + sum((steps - diff(offsets))**2 / scene)` by iteratively
    reweighted least squares. The variance `scene` grows at the steps that offsets explain badly,
    so real edges and lines stay.
    """
    stride, strength = math.ceil(planes.shape[2] / MOST_COLUMNS), per_plane(sigmas, planes)
    live = live[..., ::stride]
    gaps = planes[..., ::stride].diff(dim=1) / strength
    steps, disagreement = _common_steps(gaps, live[:, 1:] & live[:, :-1])
    leak = (SCENE_LEAK * disagreement).square() + LEAST_LEAK**2
    steps = steps - _mean_gradient(steps)
    unexplained = steps
    for _ in range(ROUNDS):
        squares = unexplained.detach().square()
        weights = 1 / (leak + EDGE_FREEDOM * squares * (1 + squares / SURE_EDGE**2))
        above, below = pad(weights, (1, 0)), pad(weights, (0, 1))
        right_side = -pad(weights * steps, (1, 1)).diff()
        offsets = solve_tridiagonal(-above, 1 + above + below, -below, right_side)
        unexplained = steps - offsets.diff()
    return strength * offsets[..., None]


def _common_steps(gaps: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Return the value that most of each row's gaps agree on, and their MAD from it."""
    masked = gaps.detach().masked_fill(~usable, math.nan)
    steps = nanmedian(masked, 2, keepdim=True).nan_to_num()
    deviation = nanmedian((masked - steps)[..., ::2].abs(), 2, keepdim=True).nan_to_num(1e3)
    width = AGREEMENT * deviation.clamp(min=LEAST_LEAK)
    for _ in range(2):
        weights = usable / (1 + ((gaps - steps).detach() / width).square()).square()
        steps = (weights * gaps).sum(2, keepdim=True) / weights.sum(2, keepdim=True).clamp(min=1e-6)
    return steps[..., 0], deviation[..., 0]


def _mean_gradient(steps: Tensor) -> Tensor:
    """Return the scene's steady gradient, which would otherwise bend the first and last rows."""
    lag = (steps.shape[1] + 1) // 8
    if lag < SHORTEST:
        return steps.new_zeros(())
    return median(steps.unfold(1, lag, 1).mean(2), 1, keepdim=True)


def solve_tridiagonal(lower: Tensor, middle: Tensor, upper: Tensor, right: Tensor) -> Tensor:
    """Solve diagonally dominant systems along the last axis, by parallel cyclic reduction."""
    for power in range((middle.shape[-1] - 1).bit_length()):
        # What wraps around meets a zero of `lower` or `upper`.
        rows = torch.stack([lower, middle, upper, right])
        before, after = rows.roll(2**power, -1), rows.roll(-(2**power), -1)
        before, after = before * (-lower / before[1]), after * (-upper / after[1])
        lower, upper = before[0], after[2]
        middle, right = middle + before[2] + after[0], right + before[3] + after[3]
    return right / middle
