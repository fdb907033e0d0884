"""Expectation-maximisation for Gaussian mixtures, on noisy patches with missing pixels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import widen, widest
from torchpatch.backends.interface import Backend
from torchpatch.models.mixture.covariances import CovarianceModel, full
from torchpatch.models.mixture.scoring import Components, Samples, Scorer, scorer_for
from torchpatch.models.mixture.subspaces import Subspaces, SubspaceScorer
from torchpatch.reporting import steps

EMPTY = 0.01  # A component with fewer patches than this is restarted.
SPLIT = 0.2  # How far the halves of a split component move, in standard deviations.
SEEDING_PATCHES, LLOYD_ROUNDS = 10_000, 3


class Statistics(NamedTuple):
    """Each component's share of the patches, and their mean and covariance, noise included."""

    counts: Tensor
    means: Tensor
    covariances: Tensor

    def merged(self, other: "Statistics") -> "Statistics":
        """Return the statistics of both sets of patches."""
        counts = self.counts + other.counts
        share, gap = (other.counts / counts.clamp(min=1e-30))[:, None], other.means - self.means
        between = (share * (1 - share) * gap)[..., None] * gap[:, None]
        covariances = self.covariances.lerp(other.covariances, share[..., None]) + between
        return Statistics(counts, self.means + share * gap, covariances)


@dataclass(frozen=True)
class EM:
    """The algorithm and its settings.

    Attributes:
        backend: Conditions patches with missing pixels.
        covariance: Turns noisy eigenvalues into clean ones.
        floor: The least variance of a noisy component in any direction.
        negligible: Responsibilities below this are left out of the M-step.
        zero_mean: Whether all means are held at zero.
    """

    backend: Backend
    covariance: CovarianceModel = full
    floor: float = 1e-6
    negligible: float = 1e-4
    zero_mean: bool = False

    @torch.no_grad()
    def fit(
        self, samples: Samples, start: Components, rounds: int, tolerance: float = 0.0
    ) -> tuple[Components, list[float]]:
        """Iterate until a round gains under `tolerance` nats. Also return the likelihoods."""
        components, history = start, list[float]()
        for _ in steps(range(rounds)):
            statistics, likelihood = self.expect(components, samples)
            components = self.maximise(statistics, samples.noise_variance.min())
            history.append(float(likelihood))
            if len(history) > 1 and abs(history[-1] - history[-2]) < tolerance:
                break
        return components, history

    def expect(self, components: Components, samples: Samples) -> tuple[Statistics, Tensor]:
        """Return the expected statistics, and the mean log-likelihood."""
        scorer = scorer_for(components, samples.noise_variance, self.backend)
        values = samples.values
        chances = values.new_empty(len(values), len(components.weights))
        likelihood = values.new_zeros((), dtype=widest(values.device))
        for part in chunks(len(values), scorer.elements_each, values.device):
            joint = scorer.log_joint(samples.rows(part))
            evidence = joint.logsumexp(1, keepdim=True)
            chances[part] = (joint - evidence).clamp(min=-40).exp()
            likelihood = likelihood + widen(evidence).sum()
        return self.statistics(scorer, samples, chances), likelihood / len(values)

    def expect_on_subspaces(self, mixture: Subspaces, samples: Samples) -> Statistics:
        """Return the statistics that `expect` does, for a noise that `subspaces.suits`."""
        scorer = SubspaceScorer(mixture, samples.noise_variance)
        return self._from_joint(scorer.log_joint, scorer.elements_each, samples)

    def expect_on_axes(self, mixture: Subspaces, samples: Samples) -> Statistics:
        """Return the statistics that `expect` does, from the axes of the last M-step."""
        if samples.noise_variance.ndim:
            return self.expect(mixture.components(), samples)[0]
        log_joint = mixture.whitened_joint(samples.noise_variance)
        return self._from_joint(log_joint, mixture.means.numel() // 2, samples)

    def _from_joint(
        self, log_joint: Callable[[Tensor], Tensor], elements_each: int, samples: Samples
    ) -> Statistics:
        parts = chunks(len(samples.values), elements_each, samples.values.device)
        joint = torch.cat([log_joint(samples.values[part]) for part in parts], 1)
        chances = joint.sub_(joint.amax(0)).clamp_(min=-40).exp_()
        return self.statistics(None, samples, chances.div_(chances.sum(0)).T)

    def statistics(self, scorer: Scorer | None, samples: Samples, chances: Tensor) -> Statistics:
        """Sum over the pairs that matter. Without a scorer, the values count as complete."""
        complete = scorer is None or not samples.noise_variance.ndim
        if complete and chances.device.type != "cpu":
            return self._of_all_pairs(samples.values, chances * (chances > self.negligible))
        model, patch = (self.negligible < chances.T).nonzero().T
        sizes = model.bincount(minlength=chances.shape[1]).tolist()
        pixels = samples.values.shape[1]
        counts, means = chances.new_zeros(len(sizes)), chances.new_zeros(len(sizes), pixels)
        covariances = chances.new_zeros(len(sizes), pixels, pixels)
        each = zip(patch.split(sizes), chances[patch, model].split(sizes), strict=True)
        for index, (members, weights) in enumerate(each):
            counts[index] = weights.sum()
            weights = weights / counts[index]
            if scorer is not None and samples.noise_variance.ndim:
                values, covariances[index] = self._complete(
                    scorer, samples, index, members, weights
                )
            else:
                values = samples.values.index_select(0, members)
            if not self.zero_mean:
                means[index] = weights @ values
            centred = values.sub_(means[index]).mul_(weights.sqrt()[:, None])
            covariances[index] += centred.T @ centred
        return Statistics(counts, means, covariances)

    def _of_all_pairs(self, values: Tensor, chances: Tensor) -> Statistics:
        """Do a few large products, where a GPU would idle between each component's small ones."""
        counts = chances.sum(0)
        weights = (chances / counts.clamp(min=1e-30)).T
        means, covariances = weights @ values * (not self.zero_mean), []
        for part in chunks(len(counts), values.numel(), values.device):
            centred = (values - means[part, None]).mul_(weights[part, :, None].sqrt())
            covariances.append(centred.mT @ centred)
        return Statistics(counts, means, torch.cat(covariances))

    def _complete(
        self, scorer: Scorer, samples: Samples, index: int, members: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return one component's conditional means, and its mean conditional covariance."""
        order = torch.arange(len(members), device=members.device)
        pairs = scorer.pairs(samples.rows(members), torch.zeros_like(members), order)
        mean, covariance = pairs.means[index], pairs.covariances[index]
        pairs = pairs._replace(means=mean[None], covariances=covariance[None])
        found = self.backend.condition(pairs, shift=True, weights=weights)
        wide = widen(covariance)
        return mean + found.shift, (wide - wide @ widen(found.precision_sums[0]) @ wide).to(mean)

    def maximise(self, statistics: Statistics, noise_variance: Tensor) -> Components:
        """Return the likeliest clean components."""
        return self.subspaces(statistics, noise_variance).components()

    def subspaces(self, statistics: Statistics, noise_variance: Tensor) -> Subspaces:
        """Return the likeliest clean components, by their axes."""
        counts, means, noisy = statistics
        eigenvalues, basis = torch.linalg.eigh(widen(noisy))
        clean = self.covariance(eigenvalues, noise_variance).maximum(self.floor - noise_variance)
        counts, means = counts.clone(), means.clone()
        for empty in (counts < EMPTY).nonzero()[:, 0].tolist():
            # Splitting the largest component keeps its moments, so the likelihood hardly moves.
            largest = counts.argmax()
            axis = (SPLIT * clean[largest, -1].sqrt() * basis[largest, :, -1]).to(means.dtype)
            change, step = SPLIT**2 * clean[largest, -1], axis * (not self.zero_mean)
            clean[empty], basis[empty] = clean[largest], basis[largest]
            clean[empty, -1] += change if self.zero_mean else -change
            clean[largest, -1] -= change
            means[empty], means[largest] = means[largest] + step, means[largest] - step
            counts[empty] = counts[largest] = counts[largest] / 2
        return Subspaces(counts / counts.sum(), means, clean, basis)

    @torch.no_grad()
    def start(
        self, samples: Samples, count: int, seed: int = 0, features: Tensor | None = None
    ) -> Components:
        """Return components from k-means++ on each patch's `features`, or else on its values.

        The guesses for missing pixels count as data.
        """
        values = samples.values if features is None else features
        few = values[:: -(-len(values) // SEEDING_PATCHES)]
        generator = torch.Generator().manual_seed(seed)
        draws = torch.rand(count, generator=generator, device="cpu").to(few)
        farthest = 4 * (few - few[:1]).square().sum(1).max() + 1e-20
        chosen_centres, nearest, scale = [], farthest.expand(len(few)), 2.0**46 / farthest
        for index, draw in enumerate(draws.split(1)):
            reach = (nearest * scale).long().cumsum(0)  # Integers add up alike on every device.
            chosen = torch.searchsorted(reach, (draw * reach[-1]).long()).clamp_(max=len(few) - 1)
            chosen_centres.append(centre := few[chosen])
            distance = (few - centre).square_().sum(1)
            nearest = nearest.minimum(distance) if index else distance
        centres = torch.cat(chosen_centres)
        for _ in range(LLOYD_ROUNDS):
            members = _assign(few, centres)
            centres = (members.T @ few + 1e-3 * centres) / (members.sum(0)[:, None] + 1e-3)
        statistics = self.statistics(None, samples, _assign(values, centres))
        return self.maximise(statistics, samples.noise_variance.min())


def _assign(values: Tensor, centres: Tensor) -> Tensor:
    """Return one-hot `(patches, centres)` memberships."""
    nearest = (centres.square().sum(1) - 2 * values @ centres.T).argmin(1, keepdim=True)
    return values.new_zeros(len(values), len(centres)).scatter_(1, nearest, 1)
