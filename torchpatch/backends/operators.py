"""The hot loops as `torch.library` operators, which the back ends implement."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.interface import (
    Conditioned,
    Groups,
    Neighbourhoods,
    NeighbourSums,
    Pairs,
    References,
    Shape,
    Sums,
    Weighting,
)
from torchpatch.backends.library import Arguments, LibraryOperator, as_outputs
from torchpatch.backends.safety import loop_of

Outputs = tuple[Tensor, ...]
Calls = Iterator[tuple[Arguments, Sequence[Tensor]]]


@dataclass(frozen=True)
class Dispatcher:
    """The `Backend` that methods get: each call is one operator, run by the named back end.

    Attributes:
        name: The back end.
        matcher: Another one for block matching, which needs neither gradients nor float64.
    """

    name: str
    matcher: str | None = None

    def match(
        self, guide: Tensor, references: References, size: Shape, window: Shape, members: int
    ) -> Tensor:
        """See `Backend.match`."""
        return MATCH.call(
            self.matcher or self.name, guide.detach(), *references, size, window, members
        )

    def match_windows(
        self,
        guide: Tensor,
        references: Tensor,
        starts: Tensor,
        size: Shape,
        window: Shape,
        members: int,
    ) -> Tensor:
        """See `Backend.match_windows`."""
        search = references, starts, size, window, members
        return MATCH_WINDOWS.call(self.matcher or self.name, guide.detach(), *search)

    def filter_groups(self, groups: Groups, weighting: Weighting, variance: bool) -> Sums:
        """See `Backend.filter_groups`."""
        data = groups.data
        pilot_mean, trust = (
            share if isinstance(share, Tensor) else data.new_full((), share)
            for share in (groups.pilot_mean, weighting.trust)
        )
        value, weight, spread = FILTER_GROUPS.call(
            *(self.name, groups.corners, groups.active, groups.size, groups.across, variance),
            *(data, None if groups.pilot is data else groups.pilot, groups.noise_variance),
            *(pilot_mean, groups.noise_correlation, weighting.window, trust),
        )
        return Sums(value, weight, spread if variance else None)

    def condition(
        self,
        pairs: Pairs,
        shift: bool = False,
        variance: bool = False,
        weights: Tensor | None = None,
    ) -> Conditioned:
        """See `Backend.condition`."""
        return Conditioned(*CONDITION.call(self.name, shift, variance, weights, *pairs))

    def weigh_neighbours(self, pixels: Neighbourhoods) -> NeighbourSums:
        """See `Backend.weigh_neighbours`."""
        steps = [step for shift in pixels.shifts for step in shift]
        settings = steps, pixels.size, pixels.threshold
        return NeighbourSums(*WEIGH_NEIGHBOURS.call(self.name, *settings, *pixels[:5]))


def _match(backend: str, guide: Tensor, *rest: Any) -> Tensor:
    *references, size, window, members = rest
    search = References(*references), tuple(size), tuple(window), members
    return loop_of(backend, "match")(guide, *search)


def _fake_match(_: str, guide: Tensor, coordinates: Tensor, *rest: Any) -> Tensor:
    return coordinates.new_empty(len(guide) * coordinates[..., 0].numel(), rest[-1])


def _match_windows(backend: str, guide: Tensor, *rest: Any) -> Tensor:
    references, starts, size, window, members = rest
    search = references, starts, tuple(size), tuple(window), members
    return loop_of(backend, "match_windows")(guide, *search)


def _fake_match_windows(_: str, guide: Tensor, references: Tensor, *rest: Any) -> Tensor:
    return references.new_empty(len(references), rest[-1])


def _filter_inputs(arguments: Arguments) -> tuple[Groups, Weighting]:
    _, corners, active, size, across, _, data, pilot, noise, *rest = arguments
    pilot_mean, correlation, window, trust = rest
    pilot = data if pilot is None else pilot
    groups = Groups(
        data, pilot, corners, tuple(size), noise, across, pilot_mean, correlation, active
    )
    return groups, Weighting(window, trust)


def _filter_groups(*arguments: Any) -> Outputs:
    variance, data = arguments[5:7]
    sums = loop_of(arguments[0], "filter_groups")(*_filter_inputs(arguments), variance)
    return as_outputs([*sums[:2], data.new_zeros(0) if sums.variance is None else sums.variance])


def _filter_gradients(gradients: Sequence[Tensor], arguments: Arguments) -> list[Tensor | None]:
    backend, _, _, _, _, variance, _, pilot, noise, *settings = arguments
    upstream = Sums(gradients[0], gradients[1], gradients[2] if variance else None)
    found = loop_of(backend, "filter_gradients")(*_filter_inputs(arguments), upstream)

    def as_given(by_entry: Tensor | None, setting: Tensor) -> Tensor | None:
        """Add up the entries' gradients if they share the setting."""
        if by_entry is None:
            return None
        shared = setting.numel() < by_entry.numel()
        return (by_entry.sum(0) if shared else by_entry).reshape_as(setting)

    return [
        *[None] * 6,
        *((found.data + found.pilot, None) if pilot is None else found[:2]),
        found.noise_variance.sum_to_size(noise.shape),
        *map(as_given, found[3:], settings),
    ]


def _fake_filter_groups(*arguments: Any) -> Outputs:
    variance, data = arguments[5:7]
    return tuple(map(data.new_empty, (data.shape, data.shape, data.shape if variance else 0)))


def _split_groups(arguments: Arguments, gradients: Sequence[Tensor]) -> Calls:
    _, corners, active, size, *rest = arguments
    side = max(corners.shape[1], rest[2].shape[1] * math.prod(size))
    for part in chunks(len(corners), side**2, corners.device):
        own = corners[part], None if active is None else active[part]
        yield ("tensor", *own, size, *rest), gradients


def _condition(backend: str, shift: bool, variance: bool, weights: Any, *pairs: Tensor) -> Outputs:
    return as_outputs(loop_of(backend, "condition")(Pairs(*pairs), shift, variance, weights))


def _fake_condition(_: str, shift: bool, variance: bool, weights: Any, *fields: Tensor) -> Outputs:
    pairs = Pairs(*fields)
    count, pixels = len(pairs.model), pairs.values.shape[1]
    sums = (0 if weights is None else len(pairs.means), pixels, pixels)
    shapes: Any = count, count, (count * shift, pixels), (count * variance, pixels), sums
    return tuple(map(pairs.values.new_empty, shapes))


def _split_pairs(arguments: Arguments, gradients: Sequence[Tensor]) -> Calls:
    _, shift, variance, weights, *fields = arguments
    pairs = Pairs(*fields)
    # The gradient of the weights must keep their shape, so a call that needs it stays whole.
    whole = weights is not None and weights.requires_grad
    for part in chunks(
        len(pairs.model), 0 if whole else pairs.values.shape[1] ** 2, fields[0].device
    ):
        own = pairs._replace(model=pairs.model[part], patch=pairs.patch[part])
        call = "tensor", shift, variance, None if weights is None else weights[part], *own
        yield call, [*(gradient[part] for gradient in gradients[:4]), gradients[4]]


def _weigh_neighbours(backend: str, steps: list[int], size: Shape, *rest: Any) -> Outputs:
    threshold, data, guide, precision, noise_variance, inside = rest
    shifts = [tuple(steps[at : at + len(size)]) for at in range(0, len(steps), len(size))]
    pictures = data, guide, precision, noise_variance, inside
    pixels = Neighbourhoods(*pictures, tuple(size), shifts, threshold)
    return as_outputs(loop_of(backend, "weigh_neighbours")(pixels))


def _fake_weigh_neighbours(*arguments: Any) -> Outputs:
    data, precision = arguments[4], arguments[6]
    return tuple(map(data.new_empty, (data.shape, *[precision.shape] * 3)))


def _split_shifts(arguments: Arguments, gradients: Sequence[Tensor]) -> Calls:
    _, steps, size, threshold, data, *rest = arguments
    for part in chunks(len(steps) // len(size), data.numel(), data.device):
        own = steps[part.start * len(size) : part.stop * len(size)]
        yield ("tensor", own, size, threshold, data, *rest), gradients


MATCH = LibraryOperator(
    "match(str backend, Tensor guide, Tensor coordinates, int[]? spacing, Tensor? active, "
    "int[] size, int[] window, int members) -> Tensor",
    _match,
    _fake_match,
)
MATCH_WINDOWS = LibraryOperator(
    "match_windows(str backend, Tensor guide, Tensor references, Tensor starts, int[] size, "
    "int[] window, int members) -> Tensor",
    _match_windows,
    _fake_match_windows,
)
FILTER_GROUPS = LibraryOperator(
    "filter_groups(str backend, Tensor corners, Tensor? active, int[] size, str across, "
    "bool variance, Tensor data, Tensor? pilot, Tensor noise_variance, Tensor pilot_mean, "
    "Tensor? noise_correlation, Tensor window, Tensor trust) -> (Tensor, Tensor, Tensor)",
    _filter_groups,
    _fake_filter_groups,
    _split_groups,
    _filter_gradients,
)
CONDITION = LibraryOperator(
    "condition(str backend, bool shift, bool variance, Tensor? weights, Tensor means, "
    "Tensor covariances, Tensor values, Tensor noise_variance, Tensor model, Tensor patch) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _condition,
    _fake_condition,
    _split_pairs,
)
WEIGH_NEIGHBOURS = LibraryOperator(
    "weigh_neighbours(str backend, int[] shifts, int[] size, float threshold, Tensor data, "
    "Tensor guide, Tensor precision, Tensor noise_variance, Tensor inside) "
    "-> (Tensor, Tensor, Tensor, Tensor)",
    _weigh_neighbours,
    _fake_weigh_neighbours,
    _split_shifts,
)
