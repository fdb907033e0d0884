"""Covariance models: from the eigenvalues of noisy patches to those of the clean ones.

Each takes `(components, pixels)` rising eigenvalues and the noise variance.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpatch.backends.devices import running_sum

CovarianceModel = Callable[[Tensor, Tensor], Tensor]


def full(eigenvalues: Tensor, noise_variance: Tensor) -> Tensor:
    """Subtract the noise, and keep the covariance positive semi-definite."""
    return (eigenvalues - noise_variance).clamp(min=0)


def subspace(eigenvalues: Tensor, noise_variance: Tensor) -> Tensor:
    """Drop the most of the smallest eigenvalues whose mean is at most the noise's, as HDMI does."""
    counts = torch.arange(1, eigenvalues.shape[1] + 1, device=eigenvalues.device)
    return full(eigenvalues, noise_variance) * (
        running_sum(eigenvalues, 1) / counts > noise_variance
    )


NAMED: dict[str, CovarianceModel] = {"full": full, "subspace": subspace}
