"""Small, seeded test pictures on 0 to 255."""

from functools import cache

import torch

from torchpatch.experiments import datasets
from torchpatch.ops.filters import gaussian_filter


@cache
def _astronaut():
    return torch.nn.functional.avg_pool2d(datasets.packaged("astronaut"), 2)


def photo(height=48, width=48, channels=1):
    crop = _astronaut()[:, 30 : 30 + height, 80 : 80 + width]
    return torch.stack([crop[channel % 3] * 0.9 ** (channel // 3) for channel in range(channels)])


def randn(*shape, seed=0, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def rand(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed))


def noisy(clean, sigma=20.0, seed=0):
    return clean + sigma * randn(*clean.shape, seed=seed).to(clean.device)


def grainy(clean, sigma=40.0, seed=0):
    """Add grain of a few pixels, from white noise of this sigma."""
    return clean + sigma * gaussian_filter(randn(*clean.shape, seed=seed), 0.9)


def rms(left, right):
    gap = torch.as_tensor(left).cpu().double() - torch.as_tensor(right).cpu().double()
    return float(gap.square().mean().sqrt())
