"""Non-local means with a window that grows pixel by pixel (Kervrann and Boulanger, 2006).

A pixel's estimate is a weighted mean over a window (1), with weights (3) that fall with the
distance between patches (2). The window should minimise the local risk, the squared bias plus the
variance (4). Rule (6) picks the largest whose estimate agrees with those of all smaller ones.
"""

import itertools
import math
from typing import Unpack

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.indexing import mirror_index
from torchpatch.backends.interface import Neighbourhoods, NeighbourSums, Shape
from torchpatch.engine.batch import ProblemBatch
from torchpatch.engine.capture import crop
from torchpatch.engine.restorer import BatchRestorer, EngineOptions
from torchpatch.engine.settings import extent
from torchpatch.estimation.noise.white import pseudo_residual_sigmas
from torchpatch.observation.noise.gaussian import White
from torchpatch.ops.filters import box_mean
from torchpatch.ops.patches import Extent, per_axis
from torchpatch.reporting import steps

PATCH_SIZE = {1: 21, 2: 9, 3: 3}
WINDOW = {1: 129, 2: 17, 3: 9}
SMOOTHING_SIDE = {1: 25, 2: 5, 3: 3}


class AdaptiveNLMeans(BatchRestorer):
    """Averages similar pixels over a window that grows until the estimate stops agreeing.

    Its variance is that of the average, without the bias. Its maps are that `variance`, the side
    of each pixel's last `window`, and the `occurrence`: the share of that window's patches, inside
    the picture, that are like the pixel's own.

    Args:
        patch_size: The extent of a patch, odd. None is 9 for pictures.
        window: The largest window. None is 17 for pictures. Windows go 3, 5, 9, 17 and so on.
        quantile: Of the chi-square distribution; it sets the distance of similar patches.
        rho: A window stops growing when the estimate moves by this many standard deviations.
        **engine: `ndim`, `backend`, `tile`, `check` and `sigma`; see `Restorer`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(24, 24)
        >>> bool(tp.AdaptiveNLMeans()(noisy, 0.1).std() < 0.07)
        True
    """

    def __init__(
        self,
        *,
        patch_size: Extent | None = None,
        window: Extent | None = None,
        quantile: float = 0.99,
        rho: float = 3.0,
        **engine: Unpack[EngineOptions],
    ) -> None:
        super().__init__(**engine)
        self._size = extent(patch_size, "patch_size")
        self._window = extent(window, "window")
        if any(side % 2 == 0 for side in per_axis(self._size or 1, None, "patch_size")):
            raise ValueError(f"patch_size must be odd, got {patch_size!r}")
        if not (0 < quantile < 1 and rho > 0):
            raise ValueError(f"need 0 < quantile < 1 and rho > 0, got {quantile!r} and {rho!r}")
        self._quantile, self._rho = quantile, rho

    def _estimate_noises(self, pictures: Tensor, space: Shape) -> list[White]:
        return list(map(White, pseudo_residual_sigmas(pictures)))

    def _mostly_loops(self) -> bool:
        return True

    def _solve_batch(self, problem: ProblemBatch, variance: bool) -> Restoration:
        from scipy.special import chdtrc, chdtri

        data, ndim, space = problem.data, problem.ndim, problem.data.shape[2:]
        size = per_axis(self._size or PATCH_SIZE[ndim], ndim, "patch_size")
        size = tuple(min(side, (n - 1) | 1) for side, n in zip(size, space, strict=True))
        largest = per_axis(self._window or WINDOW[ndim], ndim, "window")
        threshold = float(chdtri(problem.channels * math.prod(size), 1 - self._quantile))
        # For several channels, the squared move that is as unlikely as rho is for one.
        tolerance = float(chdtri(problem.channels, chdtrc(1, self._rho**2)))

        noise = own_noise = problem.channel_noise().expand_as(data[:, :1])
        is_map = math.prod(problem.noise_variance.shape[2:]) > 1
        if is_map:  # One sure pixel among noisy ones would match no patch.
            noise = noise.maximum(box_mean(noise, (SMOOTHING_SIDE[ndim],) * ndim))
        estimate, spread = data, noise
        side = occurrence = torch.ones_like(noise)
        growing = torch.ones_like(noise, dtype=torch.bool)
        accepted: list[tuple[Tensor, Tensor]] = []
        for level in steps(range(math.ceil(math.log2(max(*largest, 2) // 2)) + 1)):
            reach = tuple(min(2**level, w // 2, n - 1) for w, n in zip(largest, space, strict=True))
            sums = _sums(problem, estimate, spread, noise, size, reach, threshold)  # (2), (3)
            weight = 1 + sums.weight
            new = (data + sums.value) / weight  # (1)
            new_spread = (noise + sums.variance) / weight**2
            for earlier, earlier_spread in accepted:  # (6)
                moved = (new - earlier).square().sum(1, keepdim=True)
                growing = growing & (moved <= tolerance * earlier_spread)
            estimate = new.where(growing, estimate)
            spread = new_spread.where(growing, spread)
            side = side.masked_fill(growing, 2 * max(reach) + 1)
            share = (1 + sums.same) / _window_pixels(noise, reach)
            occurrence = share.where(growing, occurrence)
            accepted.append((estimate, spread))
        if is_map:
            surer = own_noise < spread
            estimate, spread = data.where(surer, estimate), own_noise.where(surer, spread)
        maps = {"variance": spread, "window": side, "occurrence": occurrence}
        maps = {name: picture.expand_as(data) for name, picture in maps.items()}
        return Restoration(estimate, maps["variance"], maps)


def _window_pixels(like: Tensor, reach: Shape) -> Tensor:
    """Count the pixels of each window that lie inside the picture."""
    count = like.new_ones(())
    for length, far in zip(like.shape[2:], reach, strict=True):
        before = torch.arange(length, device=like.device).clamp(max=far)
        count = count[..., None] * (before + 1 + before.flip(0))
    return count


def _sums(
    problem: ProblemBatch,
    guide: Tensor,
    spread: Tensor,
    noise: Tensor,
    size: Shape,
    reach: Shape,
    threshold: float,
) -> NeighbourSums:
    """Mirror the pictures at their borders, and sum over each pixel's neighbours inside."""
    margins = [far + side // 2 for far, side in zip(reach, size, strict=True)]

    def mirrored(picture: Tensor) -> Tensor:
        for axis, margin in enumerate(margins, -len(margins)):
            index = mirror_index(picture.shape[axis], margin, picture.device)
            picture = picture.index_select(axis, index)
        return picture

    inside = torch.nn.functional.pad(
        noise.new_ones(noise.shape[2:]), [m for m in margins[::-1] for m in (m, m)]
    )
    every = itertools.product(*(range(-far, far + 1) for far in reach))
    shifts = [shift for shift in every if shift > (0,) * len(reach)]
    pictures = (mirrored(problem.data), mirrored(guide), mirrored(1 / spread), mirrored(noise))
    sums = problem.backend.weigh_neighbours(
        Neighbourhoods(*pictures, inside, size, shifts, threshold)
    )
    core = tuple(slice(m, m + n) for m, n in zip(margins, noise.shape[2:], strict=True))
    return NeighbourSums(*(crop(total, core) for total in sums))
