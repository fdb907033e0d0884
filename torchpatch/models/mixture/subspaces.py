"""Mixtures whose components have low rank, scored on their own axes under one noise variance.

With `z = U'(y - m)` and gains `g = v / (v + s)` for the variances `v` along the axes `U`, a patch's
distance is `(|y - m|^2 - sum g z^2) / s` and its estimate `m + U g z`. The cost is that of the
ranks, which at usual noise are a quarter of the pixels.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import widen
from torchpatch.backends.interface import RIDGE_FLOOR
from torchpatch.models.mixture.scoring import LOG_TWO_PI, Components, flush

LEAST_NOISE = 4e-3  # Of the picture's variance. With less, float32 loses the distance's difference.
FAINT = 1e-4  # Variances under this many times the noise's are rounding errors.
BLOCK = 4  # Ranks are rounded up to this, so that a plain sum does most of the adding.


class Subspaces(NamedTuple):
    """Weights, means, and clean `(K, r)` variances that rise along orthonormal `(K, d, r)` axes."""

    weights: Tensor
    means: Tensor
    variances: Tensor
    axes: Tensor

    @classmethod
    def of(cls, components: Components) -> "Subspaces":
        """Find the axes of each covariance."""
        variances, axes = torch.linalg.eigh(widen(components.covariances))
        return cls(components.weights, components.means, variances.clamp(min=0), axes)

    def components(self) -> Components:
        """Return the mixture with whole covariances."""
        covariances = (self.axes * self.variances[:, None]) @ self.axes.mT
        return Components(self.weights, self.means, covariances.to(self.means.dtype))

    def whitened_joint(self, noise_variance: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the function that `SubspaceScorer.log_joint` is, less a constant, on all axes.

        It suits any noise, factors nothing, and takes few operations: EM makes one in each round.
        """
        least = noise_variance.maximum(RIDGE_FLOOR * self.variances[:, -1:])
        scales = (self.variances + least).rsqrt()
        whitening = (self.axes * scales[:, None]).to(self.means)
        shifts = torch.bmm(self.means[:, None], whitening)
        constants = (scales.log().sum(1) + self.weights.log()).to(self.means)[:, None]

        def log_joint(values: Tensor) -> Tensor:
            scores = torch.baddbmm(shifts, values.expand(len(shifts), -1, -1), whitening, beta=-1)
            return constants.sub(torch.linalg.vector_norm(scores, dim=2).square_(), alpha=0.5)

        return log_joint


def suits(noise_variance: Tensor) -> bool:
    """Return whether patches of a picture of variance one can be scored on subspaces."""
    return noise_variance.ndim == 0 and bool(noise_variance >= LEAST_NOISE)


class SubspaceScorer:
    """Does for complete patches what `Scorer` does. Inside, patches lie along the last axis."""

    def __init__(self, mixture: Subspaces, noise_variance: Tensor) -> None:
        weights, means, variances, axes = mixture
        self._means, self._noise = means, noise_variance
        padding = (0, -variances.shape[1] % BLOCK)
        variances = torch.nn.functional.pad(variances.flip(1).to(means), padding)
        axes = torch.nn.functional.pad(axes.to(means).flip(2), padding).mT
        blocks = variances.view(len(means), -1, BLOCK)
        self._owner, block = (blocks.amax(2) > FAINT * noise_variance).nonzero().T
        kept = blocks[self._owner, block]
        owners = torch.arange(len(means), device=means.device)[:, None]
        self._owns = (self._owner == owners).to(means)
        # The clamp keeps the root's gradient finite on the axes that only fill a block.
        gains = (kept / (kept + noise_variance)).clamp(min=1e-12)
        roots = axes.unflatten(1, (-1, BLOCK))[self._owner, block] * gains.sqrt()[..., None]
        shifts = roots @ means[self._owner, :, None]
        self._affine = torch.cat([roots, -shifts], 2).flatten(0, 1)
        log_determinants = self._owns @ (kept / noise_variance).log1p().sum(1)
        log_determinants = log_determinants + means.shape[1] * (noise_variance.log() + LOG_TWO_PI)
        self._constants = (weights.log() - log_determinants / 2)[:, None]

    @property
    def elements_each(self) -> int:
        """The size of a patch's temporaries."""
        return len(self._affine) + sum(self._means.shape)

    def _scores(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return `sqrt(g) z` as `(blocks, BLOCK, patches)`, and the log joint densities."""
        with_ones = torch.nn.functional.pad(values, (0, 1), value=1)
        scores = (self._affine @ with_ones.T).view(len(self._owner), BLOCK, len(values))
        explained = scores[:, 0].square()
        for row in range(1, BLOCK):
            explained.addcmul_(scores[:, row], scores[:, row])
        lengths = values.square().sum(1) + self._means.square().sum(1, keepdim=True)
        left = lengths - 2 * self._means @ values.T - self._owns @ explained
        return scores, self._constants - left / (2 * self._noise)

    def log_joint(self, values: Tensor) -> Tensor:
        """Return `(components, patches)`: the log of the weight times the density."""
        return self._scores(values)[1]

    def posterior(self, values: Tensor) -> Tensor:
        """Return the patches' posterior means, over all components."""
        scores, joint = self._scores(values)
        chances = flush(joint.softmax(0))
        weighted = (scores * chances[self._owner, None]).flatten(0, 1)
        return torch.addmm(chances.T @ self._means, weighted.T, self._affine[:, :-1])
