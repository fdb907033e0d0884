"""Moving a mixture towards the patches of one picture, with the mixture itself as hyperprior."""

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.models.mixture.em import EM, Statistics
from torchpatch.models.mixture.scoring import Components, Samples, scorer_for


def guided_statistics(em: EM, mixture: Components, guides: Samples, values: Tensor) -> Statistics:
    """Return the statistics of `values`, shared among the components as their `guides` are.

    A guide with little noise keeps the components from sorting the patches by their noise.
    """
    scorer = scorer_for(mixture, guides.noise_variance, em.backend)
    parts = chunks(len(values), scorer.elements_each, values.device)
    chances = torch.cat([scorer.log_joint(guides.rows(part)).softmax(1) for part in parts])
    return em.statistics(None, guides._replace(values=values), chances)


def adapted(
    em: EM,
    mixture: Components,
    seen: Statistics,
    noise_variance: Tensor,
    *,
    each: float,
    in_all: float,
) -> Components:
    """Return the M-step for the patches `seen`, joined by imagined ones from `mixture`.

    Args:
        em: Takes the noise off.
        mixture: What is believed beforehand.
        seen: The patches' statistics.
        noise_variance: The noise in those.
        each: How many patches each component's mean and covariance are worth.
        in_all: How many patches the weights are worth.
    """
    weights, means, covariances = mixture
    noisy = covariances + noise_variance * torch.ones_like(means).diag_embed()
    believed = Statistics(torch.full_like(weights, each), means, noisy)
    counts = seen.counts + in_all * weights / weights.sum()
    fitted = em.maximise(believed.merged(seen), noise_variance)
    return fitted._replace(weights=counts / counts.sum())
