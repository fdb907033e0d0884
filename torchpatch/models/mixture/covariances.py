"""Covariance models: from the eigenvalues of noisy patches to those of the clean ones.

Each takes `(components, pixels)` rising eigenvalues and the noise variance.
"""

from collections.abc import Callable

from torch import Tensor

CovarianceModel = Callable[[Tensor, Tensor], Tensor]


def full(eigenvalues: Tensor, noise_variance: Tensor) -> Tensor:
    """Subtract the noise, and keep the covariance positive semi-definite."""
    return (eigenvalues - noise_variance).clamp(min=0)


def subspace(eigenvalues: Tensor, noise_variance: Tensor) -> Tensor:
    """Drop the most of the smallest eigenvalues whose mean is at most the noise's, as HDMI does."""
    up_to = eigenvalues.new_ones(2 * eigenvalues.shape[1:]).triu_()
    excess = eigenvalues - noise_variance
    return excess.clamp(min=0) * (excess @ up_to > 0)


NAMED: dict[str, CovarianceModel] = {"full": full, "subspace": subspace}
