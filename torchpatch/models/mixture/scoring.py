"""Likelihoods and posteriors of patches under every component of a mixture."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import add_at, cholesky, widen, widest
from torchpatch.backends.interface import RIDGE_FLOOR, Backend, Pairs
from torchpatch.models.fusion.precision import inverse_from

LIKELIEST = 3  # With missing pixels, further components add under 0.01 dB on train_cc0.
MANY = 128  # From this many components, `ShortlistScorer` is clearly the quicker.
UNLIKELY = 0.1  # Of the likeliest component's chance. Smaller ones add nothing on train_cc0.
LOG_TWO_PI = math.log(2 * math.pi)


class Components(NamedTuple):
    """A mixture's weights `(K,)`, and its clean means `(K, d)` and covariances `(K, d, d)`."""

    weights: Tensor
    means: Tensor
    covariances: Tensor


class Samples(NamedTuple):
    """Noisy patches.

    Attributes:
        values: `(patches, pixels)`. Any finite guess stands for a missing pixel.
        noise_variance: 0-d, or like `values` and infinite where a pixel is missing.
    """

    values: Tensor
    noise_variance: Tensor

    def rows(self, index: slice | Tensor) -> "Samples":
        """Return some of the patches."""
        noise = self.noise_variance
        return Samples(self.values[index], noise[index] if noise.ndim else noise)


class Posterior(NamedTuple):
    """Patches' posterior means and marginal variances, and their likeliest components."""

    mean: Tensor
    variance: Tensor
    component: Tensor


class Scorer:
    """A mixture under a noise of one variance, factored once for each component.

    Args:
        components: The mixture.
        noise_variance: The noise that all known pixels have at least.
        backend: Conditions patches that have missing pixels, or more noise in some.
        few_missing: Whether the pixels have just that noise or are missing, the fewer of them.
    """

    def __init__(
        self, components: Components, noise_variance: Tensor, backend: Backend, few_missing: bool
    ) -> None:
        self.components, self.noise_variance = components, noise_variance
        self.backend, self.few_missing = backend, few_missing
        weights, means, covariances = components
        identity = torch.eye(means.shape[1], dtype=widest(means.device), device=means.device)
        floor = RIDGE_FLOOR * covariances.diagonal(dim1=1, dim2=2).amax(1)[:, None, None]
        noisy = covariances + noise_variance.maximum(floor) * identity
        factor = cholesky(noisy)
        precisions = inverse_from(factor)
        self.noisy, self.precisions = noisy.to(means.dtype), precisions.to(means.dtype)
        self.log_determinants = 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1).to(means.dtype)
        self.log_weights = weights.log()
        self.information = (precisions @ widen(means)[..., None])[..., 0].to(means.dtype)

    @cached_property
    def _affine(self) -> Tensor:
        return torch.cat(
            [self.precisions.flatten(0, 1), -self.information.view(-1, 1)], 1
        ).T.contiguous()

    @property
    def elements_each(self) -> int:
        """The size of a patch's temporaries, halved: the product needs long chunks."""
        return self.information.numel() // 2

    def _scores(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return `P (y - mean)` under all components, from one product, and the distances."""
        with_ones = torch.nn.functional.pad(values, (0, 1), value=1)  # Twice as fast as `addmm`.
        scores = (with_ones @ self._affine).view(len(values), *self.information.shape)
        of_means = values @ self.information.T - (self.information * self.components.means).sum(1)
        return scores, (values[:, None] @ scores.mT)[:, 0] - of_means

    def _joint(self, log_determinant: Tensor, distance: Tensor, known: Tensor | int) -> Tensor:
        return self.log_weights - (log_determinant + distance + known * LOG_TWO_PI) / 2

    def pairs(self, samples: Samples, model: Tensor, patch: Tensor) -> Pairs:
        """Pair patches with components that include the common part of the noise."""
        extra = samples.noise_variance - self.noise_variance
        return Pairs(self.components.means, self.noisy, samples.values, extra, model, patch)

    def log_joint(self, samples: Samples) -> Tensor:
        """Return `(patches, components)`: the log of the weight times the known pixels' density."""
        values, count = samples.values, len(self.log_weights)
        if samples.noise_variance.ndim == 0:
            return self._joint(self.log_determinants, self._scores(values)[1], values.shape[1])
        pair = torch.arange(len(values) * count, device=values.device)
        known = samples.noise_variance.isfinite()
        if not self.few_missing:
            found = self.backend.condition(self.pairs(samples, pair % count, pair // count))
            terms = found.log_determinant.view(-1, count), found.distance.view(-1, count)
            return self._joint(*terms, known.sum(1, keepdim=True))
        # Marginalising the missing pixels takes only their block of the precision.
        scores, distance = self._scores(values)
        swapped = torch.zeros_like(values).where(~known, torch.inf).repeat_interleave(count, 0)
        centres = torch.zeros_like(self.information)
        dual = Pairs(centres, self.precisions, scores.flatten(0, 1), swapped, pair % count, pair)
        found = self.backend.condition(dual)
        log_determinant = self.log_determinants + found.log_determinant.view(-1, count)
        distance = distance - found.distance.view(-1, count)
        return self._joint(log_determinant, distance, known.sum(1, keepdim=True))

    def posterior(self, samples: Samples, variance: bool, most: int = LIKELIEST) -> Posterior:
        """Return each patch's posterior. Without `variance`, its variances are just ones.

        With `most=1` a patch keeps its likeliest component. Otherwise all components count under
        one noise, and the `most` likeliest with missing pixels.
        """
        values, noise = samples.values, self.noise_variance
        if samples.noise_variance.ndim:
            chances, model = self.log_joint(samples).topk(min(most, len(self.information)))
            moments = self._masked_posterior(samples, chances.softmax(1), model, variance)
            return Posterior(*moments, model[:, 0])
        scores, distance = self._scores(values)
        joint = self._joint(self.log_determinants, distance, 0)
        best = joint.argmax(1, keepdim=True)
        chances = (
            torch.zeros_like(joint).scatter_(1, best, 1) if most == 1 else flush(joint.softmax(1))
        )
        mean_score, spread = (chances[:, None] @ scores)[:, 0], values.new_ones(())
        if variance:
            spread = self._spread(chances, mean_score, (chances[:, None] @ scores.square())[:, 0])
        return Posterior(values - noise * mean_score, spread, best[:, 0])

    def _spread(self, chances: Tensor, mean_score: Tensor, mean_square: Tensor) -> Tensor:
        """Return the posterior variances, from the first two moments of `P (y - mean)`."""
        between, noise = mean_square - mean_score.square(), self.noise_variance
        within = chances @ self.precisions.diagonal(dim1=1, dim2=2)
        return noise * (1 + noise * (between - within)).clamp(min=0)

    def _masked_posterior(
        self, samples: Samples, chances: Tensor, model: Tensor, variance: bool
    ) -> tuple[Tensor, Tensor]:
        _, means, covariances = self.components
        patch = torch.arange(len(model), device=model.device).repeat_interleave(model.shape[1])
        noise = samples.noise_variance
        pairs = Pairs(means, covariances, samples.values, noise, model.flatten(), patch)
        found = self.backend.condition(pairs, shift=True, variance=variance)
        each = (means[model.flatten()] + found.shift).unflatten(0, model.shape)
        mean = (chances[..., None] * each).sum(1)
        if not variance:
            return mean, mean.new_ones(())
        spread = found.variance.view_as(each) + (each - mean[:, None]).square()
        return mean, (chances[..., None] * spread).sum(1)


class ShortlistScorer(Scorer):
    """Does what `Scorer` does for complete patches, in less time if the components are many.

    A distance is linear in the products of a patch's pixels, and symmetry saves half of those.
    Only a patch's likely components then filter it.
    """

    @property
    def elements_each(self) -> int:
        """The size of a patch's chances. Long chunks give each component enough patches."""
        return len(self.information)

    @cached_property
    def _by_lag(self) -> Tensor:
        """Return `(lags * pixels, components)`: the factors of `y[i] * y[(i + lag) % pixels]`."""
        pixels = self.information.shape[1]
        pixel = torch.arange(pixels, device=self.information.device)
        lag = pixel[: pixels // 2 + 1, None]
        both_orders = 1 + (2 * lag % pixels != 0)
        factors = self.precisions[:, pixel, (pixel + lag) % pixels] * both_orders
        return factors.flatten(1).T.contiguous()

    def log_joint(self, samples: Samples) -> Tensor:
        """See `Scorer.log_joint`."""
        values, pixels = samples.values, samples.values.shape[1]
        shifted = torch.cat([values, values[:, : pixels // 2]], 1).unfold(1, pixels, 1)
        parts = chunks(len(values), len(self._by_lag), values.device)
        squares = [(shifted[part] * values[part, None]).flatten(1) @ self._by_lag for part in parts]
        distance = torch.cat(squares).addmm(values, self.information.T, alpha=-2)
        of_means = (self.information * self.components.means).sum(1)
        return self._joint(self.log_determinants + of_means, distance, pixels)

    def posterior(self, samples: Samples, variance: bool, most: int = LIKELIEST) -> Posterior:
        """See `Scorer.posterior`. Unless `most` asks for all, unlikely components are left out."""
        values, noise, joint = samples.values, self.noise_variance, self.log_joint(samples)
        top, best = joint.max(1, keepdim=True)
        if most == 1:
            odds = torch.zeros_like(joint).scatter_(1, best, 1)
        else:  # Taking the threshold off keeps the estimate continuous.
            least = UNLIKELY if most < len(self.information) else 0.0
            odds = flush((joint - top).clamp(min=-40).exp() - least)
        chances = odds / odds.sum(1, keepdim=True)
        model, patch = chances.T.nonzero().T
        sizes = model.bincount(minlength=len(self.information)).tolist()
        each = zip(patch.split(sizes), chances[patch, model, None].split(sizes), strict=True)
        mean_score, square = torch.zeros_like(values), torch.zeros_like(values)
        for index, (members, chance) in enumerate(each):
            if len(members):
                scores = values.index_select(0, members) @ self.precisions[index]
                scores = scores - self.information[index]
                add_at(mean_score, members, chance * scores)
                if variance:
                    add_at(square, members, chance * scores.square())
        spread = self._spread(chances, mean_score, square) if variance else values.new_ones(())
        return Posterior(values - noise * mean_score, spread, best[:, 0])


def flush(chances: Tensor) -> Tensor:
    """Zero the probabilities whose products would be subnormal, which CPUs are slow at."""
    return chances * (chances > 1e-12)


def scorer_for(components: Components, noise_variance: Tensor, backend: Backend) -> Scorer:
    """Prepare a mixture for patches with this noise: 0-d, or a map with infinities."""
    least, missing = noise_variance.min(), noise_variance.isinf()
    even = ((noise_variance == least) | missing).all()
    few_missing = bool(even & (missing.float().mean() < 0.4))
    many = noise_variance.ndim == 0 and len(components.weights) >= MANY
    # A GPU would be waited for in each chunk, to learn the shortlists' lengths.
    kind = ShortlistScorer if many and least.device.type == "cpu" else Scorer
    return kind(components, least.nan_to_num(posinf=0), backend, few_missing)
