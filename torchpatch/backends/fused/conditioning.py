"""Gaussian conditioning of patches with missing pixels, one in each lane, on the known ones only."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.fused.algebra import cholesky, invert, pitch_for, squared_norm, substitute_back
from torchpatch.backends.fused.lanes import LANES
from torchpatch.backends.fused.runtime import Floats, Indices, in_order, kernel, scratch, step
from torchpatch.backends.interface import RIDGE_FLOOR, Conditioned, Pairs

TASK_PAIRS = 512


class _Models(NamedTuple):
    means: Floats
    covariances: Floats
    values: Floats
    noise_variance: Floats


class _Scratch(NamedTuple):
    """`matrix` holds the known pixels' covariance, their residual, then a row for each pixel."""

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
    model, patch = pairs.model.contiguous().numpy(), pairs.patch.contiguous().numpy()
    count, pixels = len(model), pairs.values.shape[1]
    summing = weights is not None
    factors = np.zeros(0, np.float32) if weights is None else weights.float().contiguous().numpy()
    evidence = np.zeros((count, 2), np.float32)
    shifts, variances = (np.zeros((count * on, pixels), np.float32) for on in (shift, variance))
    totals = np.zeros((len(pairs.means) * summing, pixels, pixels), np.float32)

    def task(part: slice) -> tuple[int, Floats]:
        first, pitch = int(model[part].min()), pitch_for(pixels)
        sums = np.zeros(((model[part].max() + 1 - first) * summing, pixels, pixels), np.float32)
        matrices = (scratch(rows * pitch // LANES) for rows in (2 * pixels + 1, pixels))
        indices = (np.empty(shape, np.int64) for shape in ((LANES, pixels), (LANES,)))
        memory = _Scratch._make([*indices, *matrices, pitch, np.ones(LANES, np.float32)])
        results = (evidence[part], shifts[part], variances[part])
        _condition(models, model[part], patch[part], factors[part], memory, *results, first, sums)
        return first, sums

    for first, sums in in_order(task, count, TASK_PAIRS):
        totals[first : first + len(sums)] += sums
    results = (evidence[:, 0], evidence[:, 1], shifts, variances, totals)
    return Conditioned(*(torch.from_numpy(result).to(pairs.values.dtype) for result in results))


@kernel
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
    pixels, matrix, pitch = models.values.shape[1], memory.matrix, memory.pitch
    for first in range(0, len(model), LANES):
        used = min(len(model) - first, LANES)
        size = _find_known(models.noise_variance, patch[first : first + used], memory)
        height = size + 1 + (pixels if len(variances) else 0)
        for lane in range(LANES):
            pair = first + min(lane, used - 1)
            _fill(models, model[pair], patch[pair], lane, size, height, memory)
        cholesky(matrix, pitch, size, height)

        for lane in range(used):
            _read_evidence(memory, lane, size, evidence[first + lane])
        for pixel in range(height - size - 1):
            squared_norm(matrix, (size + 1 + pixel) * pitch, size, memory.work)
            for lane in range(used):
                prior = models.covariances[model[first + lane], pixel, pixel]
                variances[first + lane, pixel] = max(prior - memory.work[lane], 0)
        if len(shifts):
            substitute_back(matrix, pitch, size)
            for lane in range(used):
                covariance = models.covariances[model[first + lane]]
                _add_shift(memory, lane, size, covariance, shifts[first + lane])
        if len(sums):
            invert(matrix, pitch, size, memory.ones, memory.work)
            for lane in range(used):
                total = sums[model[first + lane] - first_model]
                _add_precision(memory, lane, weights[first + lane], total)


@step
def _find_known(noise_variance: Floats, patches: Indices, memory: _Scratch) -> int:
    """List each lane's known pixels, and return the longest list's length."""
    size = 0
    for lane in range(LANES):
        noise, count = noise_variance[patches[min(lane, len(patches) - 1)]], 0
        for pixel in range(len(noise)):
            memory.known[lane, count] = pixel
            count += noise[pixel] < np.inf
        memory.counts[lane] = count
        size = max(size, count)
    return size


@step
def _fill(
    models: _Models, model: int, patch: int, lane: int, size: int, height: int, memory: _Scratch
) -> None:
    """Write one lane's matrix. Independent unit variables pad it to `size`."""
    known, count, covariance = memory.known[lane], memory.counts[lane], models.covariances[model]
    matrix, pitch = memory.matrix, memory.pitch
    for i in range(height):
        start, filled = i * pitch + lane, count
        if i == size:
            for j in range(count):
                gap = models.values[patch, known[j]] - models.means[model, known[j]]
                matrix[start + j * LANES] = gap
        elif i < count or i > size:
            row, filled = covariance[known[i] if i < count else i - size - 1], min(i + 1, count)
            for j in range(filled):  # Unsigned indices need no test for a negative one.
                matrix[np.uint64(start + j * LANES)] = row[np.uint64(known[j])]
        else:
            filled = 0
        for j in range(filled, min(i + 1, size)):
            matrix[start + j * LANES] = i == j
        if i < count:
            matrix[start + i * LANES] *= 1 + RIDGE_FLOOR
            matrix[start + i * LANES] += models.noise_variance[patch, known[i]]


@step
def _read_evidence(memory: _Scratch, lane: int, size: int, out: Floats) -> None:
    log_determinant, product, distance = 0.0, 1.0, 0.0
    for i in range(memory.counts[lane]):
        product *= memory.matrix[i * (memory.pitch + LANES) + lane]
        distance += memory.matrix[size * memory.pitch + i * LANES + lane] ** 2
        if i % 16 == 15:  # One logarithm serves as many factors as cannot overflow.
            log_determinant, product = log_determinant + np.log(product), 1.0
    out[0], out[1] = -2 * (log_determinant + np.log(product)), distance


@step
def _add_shift(memory: _Scratch, lane: int, size: int, covariance: Floats, out: Floats) -> None:
    for i in range(memory.counts[lane]):
        score = memory.matrix[size * memory.pitch + i * LANES + lane]
        row = covariance[memory.known[lane, i]]
        for pixel in range(len(out)):
            out[pixel] += score * row[pixel]


@step
def _add_precision(memory: _Scratch, lane: int, weight: float, total: Floats) -> None:
    known, count = memory.known[lane], memory.counts[lane]
    for i in range(count):
        row, start = total[known[i]], i * memory.pitch + lane
        for j in range(count):
            row[np.uint64(known[j])] += weight * memory.matrix[np.uint64(start + j * LANES)]
