"""The sharpness of one frame, measured against another view of the same scene."""

import math

import torch
from torch import Tensor

from torchpatch.estimation.registration.warping import gradients, subsample
from torchpatch.ops.filters import binomial_filter
from torchpatch.ops.resampling import downsample

CELL = 4
EDGES, PLAINS = 0.15, 0.4  # These shares of the cells, by steepness, stand for detail and noise.
FEWEST_EDGES = 16
CLEARLY = 1.1  # Interpolation and a slightly wrong exposure change detail by less than this factor.
SIGNIFICANT = 4.0  # A difference counts from this many standard errors on.
MOST_BOOST = 1.0
CHANGED = 8.0  # Noise keeps the gradients of a difference under this multiple of their usual power.


def relative_sharpness(reference: Tensor, frame: Tensor, valid: Tensor) -> float:
    """Return the strength of a grey frame's fine detail over the reference's, without their noise.

    It is one unless the difference is beyond doubt.
    """
    smooth = binomial_filter(torch.cat([reference, frame]))
    coarse = binomial_filter(binomial_filter(smooth))
    band = smooth - coarse
    outline, change = (
        downsample(gradients(one).square().sum(0), CELL).flatten()
        for one in (coarse.mean(0, keepdim=True), coarse.diff(dim=0))
    )
    # An edge that a trail or a passer-by brings to one picture says nothing of the focus.
    shared = change <= outline.maximum(CHANGED * change.median())
    whole = ((downsample(binomial_filter(valid), CELL).flatten() > 0.999) & shared).nonzero()[:, 0]
    if EDGES * len(whole) < FEWEST_EDGES:
        return 1.0
    products = downsample(torch.cat([band.square(), band[:1] * band[1:]]), CELL).flatten(1)
    products = products[:, whole][:, outline[whole].argsort(stable=True)]
    ratios = _over_plain_cells(products[:2]), _over_shared_detail(products[:2], products[2])
    return max(torch.stack(ratios).tolist(), key=lambda ratio: abs(math.log(ratio)))


def _over_shared_detail(powers: Tensor, shared: Tensor) -> Tensor:
    """Find a clean, blurred picture, even in a scene that is all texture.

    It has less power than it shares with the sharp one. Noise and motion can only hide that.
    """
    totals = powers.sum(1) + 1e-12
    gains = shared.sum() / totals
    errors = (shared - gains[:, None] * powers).norm(dim=1) / totals
    blurred = (gains > CLEARLY) & (gains - 1 > SIGNIFICANT * errors)
    return gains[0].where(blurred[0], gains[1].reciprocal().where(blurred[1], 1))


def _over_plain_cells(powers: Tensor) -> Tensor:
    """Compare the edges, less the noise of the plain cells. Cells come in rising steepness."""
    edges, plains = int(EDGES * powers.shape[1]), int(PLAINS * powers.shape[1])
    detail = powers[:, -edges:] - powers[:, :plains].mean(1, keepdim=True)
    # Cells weigh alike, so that the outline of one thing that moved does not decide.
    detail = detail / (powers[:, -edges:].sum(0) + 1e-12)
    gap, means = detail[1] - detail[0], detail.mean(1)
    differ = (gap.mean().abs() > SIGNIFICANT * gap.std() / math.sqrt(edges)) & (means.max() >= 0.1)
    theirs, own = means.clamp(min=1e-3)
    return (own / theirs).sqrt().where(differ, 1)


def lost_detail(mean: Tensor, sharp: Tensor, share: Tensor) -> Tensor:
    """Return what to add to a mean so that its edges are as steep as those of one `sharp` frame.

    Softer frames, interpolation and small errors of alignment all blur the `share` of the mean that
    other frames gave. Two factors on its finest bands are fitted where the noise matters least.
    """
    smooth = binomial_filter(mean, 1)
    fine = mean - smooth
    bands = torch.stack([fine, fine - binomial_filter(fine, 1)]) * binomial_filter(share)
    steepness = gradients(binomial_filter(smooth.detach().mean(0, keepdim=True))).square().sum(0)
    edges = steepness >= subsample(steepness).quantile(1 - EDGES)
    columns = (bands.detach().mean(1) * edges).flatten(1)
    gap = ((sharp - mean).detach().mean(0) * edges).flatten()
    normal = columns @ columns.T
    normal.diagonal().add_(1e-3 * normal.trace() + 1e-12)
    factors = torch.linalg.solve_ex(normal, columns @ gap)[0]
    explained = factors @ normal @ factors
    # The factors shrink by what chance explains, and never blur, or noise would soften the mean.
    trust = (1 - SIGNIFICANT**2 * gap.square().sum() / edges.sum() / (explained + 1e-20)).clamp(
        min=0
    )
    trust = trust * (factors @ normal[0] > 0) / (factors.abs().max() / MOST_BOOST).clamp(min=1)
    return torch.tensordot(factors * trust, bands, 1)
