"""A pilot estimate by ridge regression, as in Herbreteau and Kervrann's NL-Ridge."""

import torch
from torch import Tensor

from torchpatch.backends.interface import Groups, Weighting
from torchpatch.engine.batch import ProblemBatch
from torchpatch.ops.block_matching import Search

# Tuned on train_cc0: a small ridge with a stretched correction beats the plain ridge by 0.2 dB.
PILOT_RIDGE = 0.25
PILOT_STRETCH = 5.5
PILOT_TRUST = 0.9
PILOT_SEARCH = {1: Search(64, 16, 16, 512), 2: Search(12, 20, 6, 24), 3: Search(5, 16, 4, 8)}


def ridge_pilot(data: Tensor, problem: ProblemBatch, search: Search) -> Tensor:
    """Denoise opponent channels roughly, writing each patch as a regression on its group."""
    corners, patches = search.match(data[:, :1], problem.backend), search.patches(data[:, :1])
    ridge = PILOT_RIDGE * problem.patch_noise(patches.size)
    weighting, pilots = Weighting(data.new_ones(patches.pixels), PILOT_TRUST), []
    for channel in data.split(1, 1):
        groups = Groups(channel, channel, corners, patches.size, ridge, "members")
        noise, weight, _ = problem.backend.filter_groups(groups, weighting, False)
        pilots.append(torch.addcdiv(channel, noise, weight, value=-PILOT_STRETCH))
    return torch.cat(pilots, 1)
