"""A sensor's photon transfer curve, from the patterns that a mosaic's scene leaves quiet.

One colour's samples alone are aliased, and their texture passes for noise. But the colours share
their texture, so some combinations of a patch's pixels cancel it. Principal components find those.
"""

import logging

import numpy as np
import torch
from torch import Tensor

from torchpatch.estimation.noise.batching import to_numpy
from torchpatch.estimation.noise.photon import NoiseCurve
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.observation.filter_array import FilterArray
from torchpatch.observation.layout import float_type
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.ops.sampling import scattered

SIDES = {2: 6, 4: 8, 6: 6}  # Of a patch, for each period.
PATCHES, FEWEST, PER_BIN, BINS = 24_000, 150, 100, 16
QUIET, JUDGING = 0.4, 0.9  # Up to these shares, the components measure noise, and then texture.
WEAKEST = 0.3  # In each bin of brightness, the share of the patches that count.
ROUNDS = 3
MASKED_BINS = 3  # A masked border holds no scene, so it counts as much as so many bins.
AGREEMENT = (0.75, 1.6)  # Of variances, measured over stated. Texture only adds to the measure.

log = logging.getLogger("torchpatch")


@torch.no_grad()
def sensor_noise(
    mosaic: Tensor,
    array: FilterArray,
    *,
    black: float | None = None,
    masked: float | None = None,
    profile: PoissonGaussian | None = None,
) -> Noise:
    """Return the noise of an `(H, W)` mosaic, whose colours have one gain.

    Args:
        mosaic: The samples.
        array: Their colours.
        black: The black level.
        masked: The variance of samples that got no light.
        profile: The noise that the file states. It is returned if the mosaic bears it out.
    """
    mosaic = mosaic.to(float_type(mosaic.dtype, mosaic.device))
    patches, colours = _patches(mosaic, array)
    if len(patches) < FEWEST:
        return profile or White(white_sigmas(array.planes(mosaic)[None])[0])
    members = colours[:, None] == colours
    levels = patches @ (members / members.sum(0))
    detail, expected = patches - levels, np.ones_like(levels)
    for _ in range(ROUNDS):
        curve = _curve(detail, levels, expected)
        if black is not None and masked:
            dark = np.full(MASKED_BINS, black), np.full(MASKED_BINS, masked)
            curve = NoiseCurve(*map(np.concatenate, zip(dark, curve, strict=True)))
        if not curve.variances.any():
            return White(0.0)
        model = curve.model()
        if model is None or not model.stabiliser():
            break
        expected = model.variance(torch.from_numpy(levels)).numpy()
    if profile is not None:
        stated = profile.variance(torch.from_numpy(curve.levels)).numpy()
        ratios = np.quantile(curve.variances / stated.clip(1e-30), (0.25, 0.5))
        if AGREEMENT[0] < ratios[0] and ratios[1] < AGREEMENT[1]:
            return PoissonGaussian(
                profile.gain, profile.read_variance, profile.black_level, level=levels.mean()
            )
        log.info("The noise has %.2g times the sigma that the file states", ratios[1] ** 0.5)
    return model if model and model.stabiliser() else White(np.median(curve.variances) ** 0.5)


def _patches(mosaic: Tensor, array: FilterArray) -> tuple[np.ndarray, np.ndarray]:
    """Return patches that start on the pattern's square and are not clipped, and their colours."""
    side = SIDES[array.period]
    if min(mosaic.shape) < side:
        return np.zeros((0, side**2)), np.zeros(side**2)
    grid = mosaic.unfold(0, side, array.period).unfold(1, side, array.period)
    places = scattered(grid[..., 0, 0], PATCHES)
    chosen = grid[places // grid.shape[1], places % grid.shape[1]].flatten(1)
    patches, colours = to_numpy(chosen, array.colours(grid[0, 0]).flatten())
    return patches[(patches < patches.max()).all(1)].astype(float), colours


def _curve(detail: np.ndarray, levels: np.ndarray, expected: np.ndarray) -> NoiseCurve:
    """Measure each patch's quiet components, once each pixel has been scaled to `expected`."""
    scaled = detail / np.sqrt(expected)
    # The quietest components are quieter still in the patches that they came from.
    learning, measuring = np.split(scaled, [len(scaled) // 3])
    learning = learning / (np.linalg.norm(learning, axis=1, keepdims=True) + 1e-30)
    components = np.linalg.eigh(learning.T @ learning)[1][:, 3:]  # Three are the colours' means.
    ends = [round(share * components.shape[1]) for share in (QUIET, JUDGING)]
    quiet, judging, _ = np.split(np.square(measuring @ components), ends, 1)
    weights = np.square(components[:, : ends[0]]).mean(1) / expected[len(learning) :]
    level = (weights * levels[len(learning) :]).sum(1) / weights.sum(1)
    variance, texture = quiet.mean(1) / weights.sum(1), judging.mean(1)
    found = []
    for own in np.array_split(level.argsort(), min(max(len(level) // PER_BIN, 1), BINS)):
        own = own[texture[own] > 0]  # Constant patches are padding, or clipped at black.
        if len(own := own[texture[own].argsort()[: round(WEAKEST * len(own))]]):
            found.append((level[own].mean(), variance[own].mean()))
    return NoiseCurve(*np.array(found).reshape(-1, 2).T)
