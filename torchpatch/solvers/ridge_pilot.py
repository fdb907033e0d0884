"""The steps that the group methods share."""

from torch import Tensor

from torchpatch.backends.interface import Backend, Groups, Weighting
from torchpatch.engine.problem import Problem, patch_mean
from torchpatch.ops.block_matching import Search

# Tuned on train_cc0: a small ridge with a stretched correction beats the plain ridge by 0.2 dB.
PILOT_RIDGE = 0.25
PILOT_STRETCH = 5.5
PILOT_TRUST = 0.9
PILOT_SEARCH = {1: Search(64, 16, 16, 512), 2: Search(12, 20, 6, 24), 3: Search(5, 16, 4, 8)}


def found_noise(groups: Groups, weighting: Weighting, backend: Backend) -> Tensor:
    """Return the picture of the noise that the groups' Gaussians find in their data."""
    sums = backend.filter_groups(groups, weighting, False)
    return sums.value / sums.weight


def ridge_pilot(data: Tensor, problem: Problem, search: Search) -> Tensor:
    """Denoise opponent channels roughly, writing each patch as a regression on its group."""
    corners = search.match(data[:1], problem.backend)
    patches = search.patches(data[:1])
    ridge = PILOT_RIDGE * patch_mean(problem.noise_variance, patches.size, data.shape[1:])
    weighting = Weighting(data.new_ones(patches.pixels), PILOT_TRUST)
    pilot = data.clone()
    for index, channel in enumerate(data.split(1)):
        groups = Groups(channel, channel, corners, patches.size, ridge, "members")
        pilot[index] -= PILOT_STRETCH * found_noise(groups, weighting, problem.backend)[0]
    return pilot
