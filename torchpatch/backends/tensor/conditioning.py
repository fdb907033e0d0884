"""Gaussian conditioning of patches with missing pixels, one Cholesky factorisation each."""

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import add_at, cholesky
from torchpatch.backends.interface import RIDGE_FLOOR, Conditioned, Pairs


def condition(
    pairs: Pairs, shift: bool = False, variance: bool = False, weights: Tensor | None = None
) -> Conditioned:
    """See `Backend.condition`."""
    count, pixels, new = len(pairs.model), pairs.values.shape[1], pairs.values.new_zeros
    result = Conditioned(
        new(count),
        new(count),
        new(count * shift, pixels),
        new(count * variance, pixels),
        new(0 if weights is None else len(pairs.means), pixels, pixels),
    )
    for part in chunks(count, pixels**2, pairs.values.device):
        model, patch = pairs.model[part], pairs.patch[part]
        noise, covariance = pairs.noise_variance[patch], pairs.covariances[model]
        known = noise.isfinite()
        residual = (pairs.values[patch] - pairs.means[model]).where(known, 0)[..., None]
        # A missing pixel becomes an independent unit variable, so that all shapes stay equal.
        spread, rows = covariance.diagonal(dim1=1, dim2=2), covariance * known[..., None]
        diagonal = (noise + RIDGE_FLOOR * spread).where(known, 1)
        factor = cholesky(rows * known[:, None] + diagonal.diag_embed())
        white = torch.linalg.solve_triangular(factor, residual, upper=False)

        result.log_determinant[part] = 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1)
        result.distance[part] = white.square().sum((1, 2))
        if shift:
            score = torch.linalg.solve_triangular(factor.mT, white, upper=True)
            result.shift[part] = (score.mT @ rows)[:, 0]
        if variance:
            explained = torch.linalg.solve_triangular(factor, rows, upper=False).square().sum(1)
            result.variance[part] = (spread - explained).clamp(min=0)
        if weights is not None:
            selection = known.to(factor.dtype).diag_embed()
            whitening = torch.linalg.solve_triangular(factor, selection, upper=False)
            precision = whitening.mT @ whitening * weights[part, None, None]
            add_at(result.precision_sums, model, precision)
    return result
