"""The blur of one frame, measured against a sharper view of the same scene."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.estimation.registration.warping import slopes, thinned
from torchpatch.ops.filters import binomial_filter
from torchpatch.ops.resampling import downsample

CELL, EDGES, PLAINS = 4, 0.15, 0.4  # The shares of the cells that stand for detail and for noise.
FEWEST_EDGES = 16
CLEARLY = 1.1  # Interpolation and a slightly wrong exposure change detail by less.
SIGNIFICANT = 4.0  # Standard errors.
MOST_BOOST = 1.0
REGION = 384  # The side of the part that a kernel is fitted on.
RADII = (8, 16, 32, 64)
SEARCH_ROUNDS, ROUNDS = 40, 150  # The search for the support stops before it fits the noise.
FAINT = 0.05  # Of the kernel's peak.
SPECKS = 5.0  # Times the mean at the kernel's rim, where there is only noise.
LEAST_ISLAND = 0.03  # Of the kernel's sum.


def relative_sharpness(reference: Tensor, frame: Tensor, valid: Tensor) -> float:
    """Return the strength of a grey frame's fine detail over the reference's, without their noise.

    It is one unless the difference is beyond doubt.
    """
    smooth = binomial_filter(torch.cat([reference, frame]))
    coarse = binomial_filter(binomial_filter(smooth))
    band = smooth - coarse
    outline = downsample(slopes(coarse.mean(0, keepdim=True)).square().sum(0, keepdim=True), CELL)
    whole = downsample(binomial_filter(valid), CELL).flatten() > 0.999
    if EDGES * whole.sum() < FEWEST_EDGES:
        return 1.0
    products = downsample(torch.cat([band.square(), band[:1] * band[1:]]), CELL).flatten(1)
    products = products[:, whole][:, outline.flatten()[whole].argsort(stable=True)]
    ratios = _over_plain_cells(products[:2]), _over_shared_detail(products[:2], products[2])
    return max(ratios, key=lambda ratio: abs(math.log(ratio)))


def _over_shared_detail(powers: Tensor, shared: Tensor) -> float:
    """Find a clean, blurred picture, even in a scene that is all texture.

    It has less power than it shares with the sharp one. Noise and motion can only hide that.
    """
    for own, exponent in zip(powers, (-1, 1), strict=True):
        slope = shared.sum() / (own.sum() + 1e-12)
        error = (shared - slope * own).norm() / (own.sum() + 1e-12)
        if slope > CLEARLY and slope - 1 > SIGNIFICANT * error:
            return float(slope) ** -exponent
    return 1.0


def _over_plain_cells(powers: Tensor) -> float:
    """Compare the edges, less the noise that the plain cells show. Those come first."""
    edges, plains = int(EDGES * powers.shape[1]), int(PLAINS * powers.shape[1])
    detail = powers[:, -edges:] - powers[:, :plains].mean(1, keepdim=True)
    # Cells weigh alike, so that the outline of one thing that moved does not decide.
    detail = detail / (powers[:, -edges:].sum(0) + 1e-12)
    gap, (theirs, own) = detail[1] - detail[0], detail.mean(1).tolist()
    if not gap.mean().abs() > SIGNIFICANT * gap.std() / math.sqrt(edges) or max(own, theirs) < 0.1:
        return 1.0
    return math.sqrt(max(own, 1e-3) / max(theirs, 1e-3))


def lost_detail(mean: Tensor, sharp: Tensor, share: Tensor) -> Tensor:
    """Return what to add to a mean so that its edges are as steep as those of one `sharp` frame.

    Softer frames, interpolation and small errors of alignment all blur the `share` of the mean that
    other frames gave. Two factors on its finest bands are fitted where the noise matters least.
    """
    smooth = binomial_filter(mean, 1)
    fine = mean - smooth
    bands = torch.stack([fine, fine - binomial_filter(fine, 1)]) * binomial_filter(share)
    steepness = slopes(binomial_filter(smooth.detach().mean(0, keepdim=True))).square().sum(0)
    edges = steepness >= thinned(steepness).quantile(1 - EDGES)
    columns, gap = bands.detach().mean(1)[:, edges], (sharp - mean).detach().mean(0)[edges]
    normal = columns @ columns.T
    normal.diagonal().add_(1e-3 * normal.trace() + 1e-12)
    factors = torch.linalg.solve_ex(normal, columns @ gap)[0]
    explained = factors @ normal @ factors
    # Shrunk by what chance explains, and never a blur: a noisy anchor must not soften the mean.
    trust = (1 - SIGNIFICANT**2 * gap.square().mean() / (explained + 1e-20)).clamp(min=0)
    trust = trust * (factors @ normal[0] > 0) / (factors.abs().max() / MOST_BOOST).clamp(min=1)
    return torch.tensordot(factors * trust, bands, 1)


def kernel_between(sharp: Tensor, blurred: Tensor, weight: Tensor) -> Tensor:
    """Return the kernel, positive and of sum one, that turns one grey picture into the other."""
    box = _richest(sharp, weight)
    edges, target, weight = (
        slopes(sharp)[box],
        slopes(blurred)[box],
        binomial_filter(weight)[box] ** 4,
    )
    largest = max(min(weight.shape[1:]) // 5, 1)
    for radius in sorted({min(radius, largest) for radius in RADII}):
        support = edges.new_ones(2 * radius + 1, 2 * radius + 1)
        kernel = _fit(edges, target, weight, support, SEARCH_ROUNDS)
        if kernel[2:-2, 2:-2].sum() > 0.97 * kernel.sum():
            break
    kernel = _fit(edges, target, weight, _support(kernel), ROUNDS)
    if not kernel.sum() > 0:
        return kernel.new_ones(1, 1)
    used = int((kernel.nonzero() - radius).abs().max())
    kernel = kernel[radius - used : radius + used + 1, radius - used : radius + used + 1]
    return kernel / kernel.sum()


def _richest(sharp: Tensor, weight: Tensor) -> tuple[slice, ...]:
    """Return the region with the most edges."""
    step = REGION // 8
    edges = downsample(slopes(sharp).norm(dim=0, keepdim=True) * weight, step)
    scores = functional.avg_pool2d(edges, [min(8, n) for n in edges.shape[1:]], 1)
    top, left = (step * n for n in divmod(int(scores.argmax()), scores.shape[2]))
    return slice(None), slice(top, top + REGION), slice(left, left + REGION)


def _fit(edges: Tensor, target: Tensor, weight: Tensor, support: Tensor, rounds: int) -> Tensor:
    """Solve the non-negative least squares on `support`, by accelerated projected gradients."""
    side, space = len(support), edges.shape[1:]
    radius, spectrum = side // 2, torch.fft.rfft2(edges)
    # In a circular convolution with the kernel in the corner, only these pixels do not wrap.
    weight = weight.roll((radius, radius), (1, 2))
    weight[:, : side - 1], weight[:, :, : side - 1] = 0, 0
    target = target.roll((radius, radius), (1, 2))

    def gradient(kernel: Tensor, wanted: Tensor | float) -> Tensor:
        misfit = torch.fft.irfft2(spectrum * torch.fft.rfft2(kernel, space), space) - wanted
        back = (torch.fft.rfft2(weight * misfit) * spectrum.conj()).sum(0)
        return torch.fft.irfft2(back, space)[:side, :side] * support

    pattern = torch.zeros_like(support)
    pattern[radius, radius] = 1
    pattern = pattern + support / side
    for _ in range(12):
        pattern = gradient(pattern / (pattern.norm() + 1e-20), 0.0)
    rate = 0.8 / (pattern.norm() + 1e-20)
    kernel = ahead = torch.zeros_like(support)
    for done in range(rounds):
        moved = (ahead - rate * gradient(ahead, target)).clamp(min=0)
        kernel, ahead = moved, moved + done / (done + 3) * (moved - kernel)
    return kernel


def _support(kernel: Tensor) -> Tensor:
    """Return where a kernel is more than the specks that noise leaves."""
    from scipy import ndimage

    values = binomial_filter(kernel[None], 1)[0].cpu().numpy()
    rim = (values.sum() - values[1:-1, 1:-1].sum()) / (4 * len(values) - 4)
    least = min(max(FAINT * values.max(), SPECKS * rim), 4 * FAINT * values.max())
    labels, count = ndimage.label(values > least)
    sums = ndimage.sum_labels(values, labels, range(count + 1))
    return kernel.new_tensor((labels > 0) & (sums[labels] > LEAST_ISLAND * values.sum()))
