import pytest
import torch

from tests.pictures import rand, randn
from torchpatch import backends
from torchpatch.models.normal_wishart import NormalWishart, alternate

MEMBERS, PIXELS = 9, 4
ROOT = randn(1, PIXELS, 8, dtype=torch.float64)
PRIOR = NormalWishart(
    randn(1, PIXELS, seed=1).double(), ROOT @ ROOT.mT / 8, torch.tensor([0.5]).double()
)
VALUES = 2 * randn(1, MEMBERS, PIXELS, seed=2).double()
NOISE = (
    (0.1 + rand(1, MEMBERS, PIXELS))
    .double()
    .where(rand(1, MEMBERS, PIXELS, seed=3) < 0.6, torch.inf)
)


def energy(patches, mean, precision):
    """The paper's equation 5."""
    kappa = MEMBERS * 0.5
    nu, centred, gap = kappa + PIXELS, patches - mean, mean - PRIOR.mean
    scatter = centred.mT @ centred + kappa * gap.T @ gap + kappa * PRIOR.covariance  # nu Sigma_0
    data = ((VALUES - patches).square() / NOISE).sum()
    return (data - (nu - PIXELS + MEMBERS) * precision.logdet() + (scatter * precision).sum()) / 2


def energy_after(rounds, backend):
    fit = alternate(PRIOR, VALUES, NOISE, rounds, backends.Dispatcher(backend))
    return float(energy(fit.patches, fit.mean, fit.covariance[0].inverse()))


@pytest.mark.parametrize("backend", backends.NAMES)
def test_the_energy_never_rises(backend):
    energies = torch.tensor([energy_after(rounds, backend) for rounds in range(1, 9)])
    assert energies.diff().max() < 1e-4
    assert energies[-1] < energies[0] - 0.1


@pytest.mark.parametrize("backend", backends.NAMES)
def test_agrees_with_a_general_optimiser(backend):
    start = (torch.zeros_like(VALUES), PRIOR.mean.clone(), torch.eye(PIXELS).double())
    patches, mean, root = (tensor.requires_grad_() for tensor in start)
    optimiser = torch.optim.LBFGS(
        [patches, mean, root], max_iter=500, line_search_fn="strong_wolfe"
    )

    def closure():
        optimiser.zero_grad()
        value = energy(patches, mean, root @ root.T)
        value.backward()
        return value

    optimiser.step(closure)
    fit = alternate(PRIOR, VALUES, NOISE, 80, backends.Dispatcher(backend))
    torch.testing.assert_close(fit.patches, patches.detach(), atol=2e-3, rtol=0)
