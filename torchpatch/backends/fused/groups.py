"""What the group filter and its gradient share: tasks, and a group in each vector lane."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.fused.algebra import pitch_for
from torchpatch.backends.fused.codegen import Variable, loop, routine, when, where
from torchpatch.backends.fused.lanes import (
    LANES,
    RUN,
    as_float,
    load,
    maximum,
    minimum,
    splat,
    store,
)
from torchpatch.backends.fused.runtime import (
    Floats,
    Indices,
    evenly,
    flat_floats,
    step,
)
from torchpatch.backends.fused.team import Team, await_turn, end_turn, own, private, team_for
from torchpatch.backends.fused.transfer import Band, Placement, Runs, patch_runs
from torchpatch.backends.interface import RIDGE_FLOOR, Groups, Shape, Weighting

# A task must outweigh its private band, and be small enough to share out evenly.
FEWEST_GROUPS, FEWEST_PRODUCTS, MOST_GROUPS, TASKS = 256, 2**20, 1024, 8
SPREAD = 3


class Layout(NamedTuple):
    """A group as a matrix whose rows are the axis that the Gaussian spans."""

    members: int
    pixels: int
    across_pixels: bool
    rows: int
    columns: int
    pitch: int
    square_pitch: int


class Settings(NamedTuple):
    """What may differ within a batch: for each entry, or with an entry's in each lane."""

    window: Floats
    pilot_mean: Floats
    trust: Floats
    correlation: Floats


class Inputs(NamedTuple):
    """A call's tensors. A `plane` is one channel of all entries, and `entry_size` that of one."""

    data: Floats
    pilot: Floats
    own_pilot: bool
    plane: int
    noise_variance: Floats
    settings: Settings
    entry_size: int
    noise_is_map: bool


def layout_of(groups: Groups) -> Layout:
    """Return the sizes of a group's matrices."""
    members, pixels = groups.corners.shape[1], groups.data.shape[1] * math.prod(groups.size)
    across_pixels = groups.across == "pixels"
    rows, columns = (pixels, members) if across_pixels else (members, pixels)
    pitches = pitch_for(columns), pitch_for(rows)
    return Layout(members, pixels, across_pixels, rows, columns, *pitches)


def inputs_of(groups: Groups, weighting: Weighting, layout: Layout) -> Inputs:
    """Return the pictures and each entry's settings as flat float32."""
    data, own_pilot = channel_after_channel(groups.data, groups.size), groups.pilot is groups.data
    batch, entry_size = len(groups.data), math.prod(groups.data.shape[2:])

    def by_entry(setting: Tensor | float, count: int = 1) -> Floats:
        values = np.empty((batch, count), np.float32)
        values[...] = (
            setting.detach().numpy().reshape(-1, count) if isinstance(setting, Tensor) else setting
        )
        return values.reshape(-1)

    window = by_entry(weighting.window, layout.pixels)
    correlation = np.zeros((batch, 0), np.float32)
    if groups.noise_correlation is not None and layout.across_pixels:
        correlation = np.zeros((batch, layout.rows, layout.square_pitch // LANES), np.float32)
        correlation[..., : layout.rows] = groups.noise_correlation.detach().numpy()
    is_map = groups.noise_variance.numel() > batch
    return Inputs(
        data,
        data if own_pilot else channel_after_channel(groups.pilot, groups.size),
        own_pilot,
        batch * entry_size,
        flat_floats(groups.noise_variance) if is_map else by_entry(groups.noise_variance),
        Settings(
            window, by_entry(groups.pilot_mean), by_entry(weighting.trust), correlation.reshape(-1)
        ),
        entry_size,
        is_map,
    )


def channel_after_channel(pictures: Tensor, size: Shape) -> Floats:
    """Return a batch `stacked` and flat, for reading patches. It is copied only if need be."""
    room = -size[-1] % RUN  # The last patch's last run reads this far past the picture.
    by_channel = pictures.detach().numpy().swapaxes(0, 1)
    if not room:
        return np.require(by_channel, np.float32, ["C", "A", "W"]).reshape(-1)
    flat = np.empty(by_channel.size + room, np.float32)
    flat[:-room].reshape(by_channel.shape)[...], flat[-room:] = by_channel, 0
    return flat


def new_placement(team: Team, groups: Groups, layout: Layout) -> Placement:
    """Return a placement whose corners `take_groups` fills in."""
    steps = (LANES, layout.pitch) if layout.across_pixels else (layout.pitch, LANES)
    return Placement(private(team, layout.members * LANES, None, np.int64), _runs(groups), *steps)


def new_settings(team: Team, by_entry: Settings, batch: int, fill: int | None = None) -> Settings:
    """Return room for one entry's settings in each lane."""
    return Settings(*(private(team, len(setting) // batch * LANES, fill) for setting in by_entry))


def _runs(groups: Groups) -> Runs:
    batch, channels, height, *rest = groups.data.shape
    return patch_runs((channels, batch * height, *rest), groups.size)  # As `stacked` lays them out.


class Summing(NamedTuple):
    """Sums over groups. Each task adds its groups to a band, and the bands are summed in order.

    Attributes:
        corners: Of all groups.
        active: The numbers of those that count, `each` to a task.
        each: See `active`.
        spans: For each task: its band's first pixel, its end, and that of all earlier bands.
        band: Room for the longest band, in each thread.
        totals: `(kinds, channels, batch * pixels)`.
    """

    corners: Indices
    active: Indices
    each: int
    spans: Indices
    band: Floats
    totals: Floats

    def pictures(self, like: Tensor) -> list[Tensor]:
        """Return each kind of sums as a batch."""
        self.totals[..., self.spans[:, 1].max(initial=0) :] = 0
        totals = self.totals.reshape(*self.totals.shape[:2], len(like), *like.shape[2:])
        by_entry = (np.ascontiguousarray(total.swapaxes(0, 1)) for total in totals)
        return [torch.from_numpy(total).to(like.dtype) for total in by_entry]


def plan_sums(groups: Groups, layout: Layout, kinds: int) -> tuple[Team, Summing]:
    """Share out the active groups, for `kinds` pictures of sums."""
    channels, corners = groups.data.shape[1], groups.corners.contiguous().numpy()
    rows = np.arange(len(corners)) if groups.active is None else groups.active.numpy().nonzero()[0]
    plane, reach = groups.data.numel() // channels, int(_runs(groups).offset[-1]) + RUN
    products = layout.rows**2 * layout.columns
    each = max(FEWEST_GROUPS, FEWEST_PRODUCTS // products, min(len(rows) // TASKS, MOST_GROUPS))
    each = evenly(len(rows), each, LANES)
    starts, used = (
        rows[::each] * layout.members,
        corners[: rows[-1] + 1 if len(rows) else 0].ravel(),
    )
    spans = np.zeros((len(starts), 3), np.int64)
    spans[:, 0] = np.minimum.reduceat(used, starts)
    spans[:, 1] = np.maximum.reduceat(used, starts) + reach
    spans[1:, 2] = np.maximum.accumulate(spans[:-1, 1])
    team, longest = team_for(len(spans)), int((spans[:, 1] - spans[:, 0]).max(initial=0))
    band = private(team, kinds * channels * longest, None)
    totals = np.empty((kinds, channels, plane), np.float32)
    return team, Summing(corners, np.ascontiguousarray(rows), each, spans, band, totals)


@step
def start_task(team: Team, summing: Summing, task: int) -> tuple[Indices, Band]:
    """Return a task's groups, and its band of zeros."""
    (kinds, channels, _), origin = summing.totals.shape, summing.spans[task, 0]
    length = summing.spans[task, 1] - origin
    sums = own(team, summing.band)[: kinds * channels * length]
    for index in range(len(sums)):
        sums[index] = 0
    groups = summing.active[task * summing.each : (task + 1) * summing.each]
    return groups, Band(sums, origin, length, channels * length)


@step
def add_band(team: Team, summing: Summing, task: int, band: Band) -> None:
    """Add a band to the totals, in its turn."""
    kinds, channels, _ = summing.totals.shape
    end, zeroed = summing.spans[task, 1], summing.spans[task, 2]
    await_turn(team, task)
    for row in range(kinds * channels):
        whole, part = (
            summing.totals[row // channels, row % channels],
            band.sums[row * band.length :],
        )
        # Zeroed just ahead of the sums: adding to a fresh page of zeros would fault twice.
        fresh, total = whole[zeroed:end], whole[band.origin : end]
        for index in range(len(fresh)):
            fresh[index] = 0
        for index in range(len(total)):
            total[index] += part[index]
    end_turn(team)


@routine
def take_groups(
    corners: Indices, groups: Indices, done: int, inputs: Inputs, taken: Indices, level: Floats
) -> int:
    """Put a group's corners and noise variance in each lane, and return how many lanes count.

    Lanes take every `SPREAD`th group, since adding to what a neighbour just wrote has to wait.
    Spare lanes repeat the last group.
    """
    members = taken.size // LANES
    count, block = groups.size, done // (SPREAD * LANES) * (SPREAD * LANES)
    spread = minimum((count - block + LANES - 1) // LANES, SPREAD)
    first = block + (done - block) // LANES
    for lane in loop(0, LANES):
        start, total = groups[minimum(first + lane * spread, count - 1)] * members, Variable(0.0)
        entry = corners[start] // inputs.entry_size
        for member in loop(0, members):
            corner = taken[member * LANES + lane] = corners[start + member]
            total += inputs.noise_variance[where(inputs.noise_is_map, corner, entry)]
        level[lane] = total / as_float(members)
    return minimum((count - first + spread - 1) // spread, LANES)


@routine
def take_settings(corners: Indices, inputs: Inputs, entries: Indices, taken: Settings) -> None:
    """Give each lane the settings of its group's entry, unless it has them already."""
    for lane in loop(0, LANES):
        entry = corners[lane] // inputs.entry_size
        with when(entry != entries[lane]):
            entries[lane] = entry
            for source, target in zip(inputs.settings, taken, strict=True):
                count = target.size // LANES
                for index in loop(0, count):
                    target[index * LANES + lane] = source[entry * count + index]


@routine
def add_noise(
    square: Floats, layout: Layout, level: Floats, correlation: Floats, ridge_out: Floats
) -> None:
    """Add the noise's share to a Gram matrix, and at least what lets float32 factor it."""
    pitch, ridge = layout.square_pitch, load(level, 0) * as_float(layout.columns)
    floor, correlated = Variable(splat(0.0)), correlation.size > 0
    for i in loop(0, layout.rows):
        floor += load(square, i * (pitch + LANES)) * RIDGE_FLOOR
    for i in loop(0, layout.rows):
        diagonal = i * (pitch + LANES)
        with when(correlated):
            for at in loop(i * pitch, diagonal + 1, LANES):
                store(square, at, load(square, at) + ridge * load(correlation, at))
        added = where(correlated, floor, maximum(ridge, floor))
        store(square, diagonal, load(square, diagonal) + added)
    store(ridge_out, 0, ridge)
