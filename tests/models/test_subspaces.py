import pytest
import torch
from torch.distributions import MultivariateNormal

from tests.pictures import randn
from torchpatch.models.mixture.scoring import Components
from torchpatch.models.mixture.subspaces import Subspaces, SubspaceScorer


@pytest.mark.parametrize("ranks", [(0, 0), (0, 1, 5, 10)])
def test_scores_and_means_are_those_of_the_dense_gaussians(ranks):
    roots = [randn(10, 10, seed=rank).double()[:, :rank] / 4 for rank in ranks]
    covariances = torch.stack([root @ root.T for root in roots])
    means, values = randn(len(ranks), 10, seed=20).double() / 4, randn(50, 10, seed=21).double()
    weights = torch.arange(len(ranks)).double().softmax(0)
    noisy = covariances + 0.3 * torch.eye(10).double()
    joint = MultivariateNormal(means, noisy).log_prob(values[:, None]) + weights.log()
    each = means + (covariances @ noisy.inverse() @ (values[:, None] - means)[..., None])[..., 0]

    mixture = Subspaces.of(Components(weights, means, covariances))
    scorer = SubspaceScorer(mixture, torch.tensor(0.3, dtype=torch.float64))
    torch.testing.assert_close(scorer.log_joint(values).T, joint)
    torch.testing.assert_close(
        scorer.posterior(values), (joint.softmax(1)[..., None] * each).sum(1)
    )
