"""Gaussian conditioning of patches with missing pixels, one a lane, on the known ones only."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.fused.algebra import (
    cholesky,
    invert,
    pitch_for,
    squared_norm,
    substitute_back,
)
from torchpatch.backends.fused.codegen import Variable, loop, routine, where
from torchpatch.backends.fused.lanes import (
    LANES,
    RUN,
    Vector,
    as_float,
    load,
    maximum,
    minimum,
    pack,
    store,
)
from torchpatch.backends.fused.runtime import (
    Floats,
    Indices,
    flat_floats,
    kernel,
    step,
)
from torchpatch.backends.fused.team import (
    Team,
    await_turn,
    end_turn,
    own,
    private,
    run,
    tasks_of,
    team_for,
)
from torchpatch.backends.interface import RIDGE_FLOOR, Conditioned, Pairs

TASK_PAIRS = 256


class _Models(NamedTuple):
    means: Floats
    covariances: Floats
    values: Floats
    noise_variance: Floats


class _Scratch(NamedTuple):
    """`matrix` holds the known pixels' covariance, their residual, then a row for each pixel.

    `known` is `(pixels, LANES)`. Past a lane's count it holds stale pixels, which are safe to read.
    """

    known: Indices
    counts: Indices
    matrix: Floats
    work: Floats
    pitch: int
    ones: Floats


def condition(
    pairs: Pairs, shift: bool = False, variance: bool = False, weights: Tensor | None = None
) -> Conditioned:
    """See `Backend.condition`."""
    models = _Models(*(field.detach().float().contiguous().numpy() for field in pairs[:4]))
    model, patch = (index.long().contiguous().numpy() for index in (pairs.model, pairs.patch))
    count, pixels = len(model), pairs.values.shape[1]
    summing = weights is not None
    factors = np.zeros(0, np.float32) if weights is None else flat_floats(weights)
    evidence = np.zeros((count, 2), np.float32)
    shifts, variances = (np.zeros((count * on, pixels), np.float32) for on in (shift, variance))
    totals = np.zeros((len(pairs.means) * summing, pixels, pixels), np.float32)

    team, pitch = team_for(-(-count // TASK_PAIRS)), pitch_for(pixels)
    matrices = (private(team, rows * pitch) for rows in (2 * pixels + 1, pixels))
    known, counts = (private(team, size, 0, np.int64) for size in (pixels * LANES, LANES))
    memory = _Scratch._make(
        [known.reshape(pixels, LANES), counts, *matrices, pitch, private(team, LANES, 1)]
    )
    sums = private(team, totals.size, None).reshape(totals.shape)
    run(
        team,
        _condition_all,
        models,
        model,
        patch,
        factors,
        memory,
        evidence,
        shifts,
        variances,
        sums,
        totals,
    )
    results = (evidence[:, 0], evidence[:, 1], shifts, variances, totals)
    return Conditioned(
        *(torch.from_numpy(result).to(pairs.values.dtype).contiguous() for result in results)
    )


@kernel
def _condition_all(
    team: Team,
    models: _Models,
    model: Indices,
    patch: Indices,
    weights: Floats,
    memories: _Scratch,
    evidence: Floats,
    shifts: Floats,
    variances: Floats,
    by_thread: Floats,
    totals: Floats,
) -> None:
    memory, sums = own(team, memories), own(team, by_thread)
    for task in tasks_of(team):
        part = slice(task * TASK_PAIRS, (task + 1) * TASK_PAIRS)
        first, last = len(totals), 0
        for index in model[part]:
            first, last = min(first, index), max(last, index)
        used = sums[: last + 1 - first]
        used[:] = 0
        results = evidence[part], shifts[part], variances[part]
        _condition(models, model[part], patch[part], weights[part], memory, *results, first, used)
        if len(totals):
            await_turn(team, task)
            for index in range(used.size):
                totals.flat[first * totals.shape[1] ** 2 + index] += used.flat[index]
            end_turn(team)


@step
def _condition(
    models: _Models,
    model: Indices,
    patch: Indices,
    weights: Floats,
    memory: _Scratch,
    evidence: Floats,
    shifts: Floats,
    variances: Floats,
    first_model: int,
    sums: Floats,
) -> None:
    known, counts, matrix, work, pitch, ones = memory
    pixels, covariances = models.values.shape[1], models.covariances
    for first in range(0, len(model), LANES):
        size = _find_known(models.noise_variance, pixels, patch, first, known, counts)
        height = size + 1 + (pixels if len(variances) else 0)
        _fill(models, model, patch, first, size, height, memory)
        cholesky(matrix, pitch, size, height)

        used = min(len(model) - first, LANES)
        for lane in range(used):
            _read_evidence(matrix, pitch, lane, counts[lane], size, evidence[first + lane])
        for pixel in range(height - size - 1):
            squared_norm(matrix, (size + 1 + pixel) * pitch, size, work)
            for lane in range(used):
                left = covariances[model[first + lane], pixel, pixel] - work[lane]
                variances[first + lane, pixel] = 0 if left < 0 else left
        if len(shifts):
            substitute_back(matrix, pitch, size)
            for lane in range(used):
                _add_shift(
                    memory, lane, size, covariances[model[first + lane]], shifts[first + lane]
                )
        if len(sums):
            invert(matrix, pitch, size, ones, work)
            for lane in range(used):
                total = sums[model[first + lane] - first_model]
                _add_precision(memory, lane, weights[first + lane], total)


@routine
def _find_known(
    noise_variance: Floats, pixels: int, patch: Indices, first: int, known: Indices, counts: Any
) -> Any:
    """List each lane's known pixels, and return the longest list's length."""
    size = Variable(0)
    for lane in loop(0, LANES):
        start, count = patch[minimum(first + lane, patch.size - 1)] * pixels, Variable(0)
        for pixel in loop(0, pixels):
            known[count * LANES + lane] = pixel
            count += where(noise_variance[start + pixel] < np.inf, 1, 0)
        counts[lane] = count
        size.set(maximum(size, count))
    return size


@routine
def _fill(
    models: _Models,
    model: Indices,
    patch: Indices,
    first: int,
    size: int,
    height: int,
    memory: _Scratch,
) -> None:
    """Write each lane's matrix. Independent unit variables pad it to `size`."""
    known, matrix, pitch = memory.known, memory.matrix, memory.pitch
    pixels, pairs = known.size // LANES, [minimum(first + i, model.size - 1) for i in range(LANES)]
    of_model, of_patch = ([index[pair] * pixels for pair in pairs] for index in (model, patch))
    counts = pack([as_float(memory.counts[lane]) for lane in range(LANES)])

    def read(array: Floats, starts: list[int], j: int) -> Vector:
        """Return each lane's entry for its `j`th known pixel, or zero if it has fewer."""
        entries = [array[start + known[j * LANES + lane]] for lane, start in enumerate(starts)]
        return where(as_float(j) < counts, pack(entries), 0)

    for i in loop(0, size):
        rows = [(start + known[i * LANES + lane]) * pixels for lane, start in enumerate(of_model)]
        real, diagonal = as_float(i) < counts, i * (pitch + LANES)
        for j in loop(0, i + 1):
            store(matrix, i * pitch + j * LANES, where(real, read(models.covariances, rows, j), 0))
        noise = read(models.noise_variance, of_patch, i)
        store(matrix, diagonal, where(real, load(matrix, diagonal) * (1 + RIDGE_FLOOR) + noise, 1))
        gap = read(models.values, of_patch, i) - read(models.means, of_model, i)
        store(matrix, size * pitch + i * LANES, gap)
    for pixel in loop(0, height - size - 1):
        rows = [(start + pixel) * pixels for start in of_model]
        for j in loop(0, size):
            store(matrix, (size + 1 + pixel) * pitch + j * LANES, read(models.covariances, rows, j))


@step
def _read_evidence(
    matrix: Floats, pitch: int, lane: int, count: int, size: int, out: Floats
) -> None:
    log_determinant, product, distance = 0.0, 1.0, 0.0
    for i in range(count):
        residual = np.float64(matrix[size * pitch + i * LANES + lane])
        product *= matrix[i * (pitch + LANES) + lane]
        distance += residual * residual
        if i % 16 == 15:  # One logarithm serves as many factors as cannot overflow.
            log_determinant, product = log_determinant + math.log(product), 1.0
    out[0], out[1] = -2 * (log_determinant + math.log(product)), distance


@routine
def _add_shift(memory: _Scratch, lane: int, size: int, covariance: Floats, out: Floats) -> None:
    pixels, whole = out.size, out.size // RUN * RUN
    for i in loop(0, memory.counts[lane]):
        score = memory.matrix[size * memory.pitch + i * LANES + lane]
        row = memory.known[i * LANES + lane] * pixels
        for at in loop(0, whole, RUN):
            store(out, at, load(out, at, RUN) + score * load(covariance, row + at, RUN))
        for at in loop(whole, pixels):
            out[at] += score * covariance[row + at]


@routine
def _add_precision(memory: _Scratch, lane: int, weight: float, total: Floats) -> None:
    known, count, pixels = memory.known, memory.counts[lane], memory.known.size // LANES
    for i in loop(0, count):
        row, start = known[i * LANES + lane] * pixels, i * memory.pitch + lane
        for j in loop(0, count):
            total[row + known[j * LANES + lane]] += weight * memory.matrix[start + j * LANES]
