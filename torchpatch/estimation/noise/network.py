"""The noise-estimation network. `training/recipes/noise_network.py` trains it on simulations."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpatch.estimation.noise.features import FEATURES
from torchpatch.estimation.weights import loaded, placed

WEIGHTS = Path(__file__).with_suffix(".safetensors")
FORMAT, VERSION = "torchpatch.NoiseMeter", "1"
OCTAVES, WIDTH, HEADS, BRIGHTNESSES = 4, 64, 4, 5


class Prediction(NamedTuple):
    """What the network finds in a batch of pictures.

    Attributes:
        log_sigma: `(pictures, rows, columns, 3, OCTAVES)`: for each block, opponent channel and
            octave, the white noise that has as much power there, in the statistics' unit.
        uncertainty: `(pictures, rows, columns)`, the expected size of the error of `log_sigma`.
        white: `(pictures,)`, the logit of uniform white noise, clipped or not.
        photons: `(pictures,)`, the logit of noise whose variance is linear in the brightness.
    """

    log_sigma: Tensor
    uncertainty: Tensor
    white: Tensor
    photons: Tensor


class _Stage(nn.Module):
    """Mixes each block with its neighbours, with blocks as bright, and with the whole picture."""

    def __init__(self, dilation: int) -> None:
        super().__init__()
        self.around = nn.Conv2d(WIDTH, WIDTH, 3, 1, dilation, dilation, WIDTH)
        self.trust = nn.Linear(WIDTH, HEADS)
        self.summary = nn.Sequential(
            nn.Linear(2 * WIDTH, 2 * WIDTH), nn.SiLU(), nn.Linear(2 * WIDTH, WIDTH)
        )
        self.mix = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH))

    def forward(self, state: Tensor, nearness: Tensor, bands: Tensor) -> Tensor:
        """`state` is `(pictures, rows, columns, WIDTH)`, the others `(pictures, bands, blocks)`."""
        blocks = state.flatten(1, 2)
        trust = 3 * self.trust(blocks).mT
        whole = (trust.softmax(2) @ blocks).unflatten(2, (HEADS, -1)).diagonal(dim1=1, dim2=2)
        alike = (trust[:, :1] + nearness).softmax(2) @ blocks
        summary = self.summary(torch.cat([alike, whole.flatten(1)[:, None].expand_as(alike)], 2))
        shared = (bands.mT @ summary).view_as(state)
        state = state + shared
        return state + self.mix(state + self.around(state.movedim(3, 1)).movedim(1, 3))


class NoiseNetwork(nn.Module):
    """Turns `(pictures, rows, columns, FEATURES)` block features into a `Prediction`."""

    def __init__(self) -> None:
        super().__init__()
        self.enter = nn.Sequential(nn.Linear(FEATURES, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH))
        self.stages = nn.ModuleList(_Stage(dilation) for dilation in (1, 2, 1, 1))
        self.leave = nn.Linear(WIDTH, 3 * OCTAVES + 1)
        self.kind = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.SiLU(), nn.Linear(WIDTH, 2))

    def forward(self, features: Tensor) -> Prediction:
        """Predict the noise."""
        rank = features[..., 0].flatten(1)[:, None]
        centres = torch.linspace(0.05, 0.95, BRIGHTNESSES, device=rank.device)[:, None]
        nearness = -((rank - centres) * BRIGHTNESSES).square()
        state, bands = self.enter(features), nearness.softmax(1)
        for stage in self.stages:
            state = stage(state, nearness, bands)
        local = self.leave(state)
        log_sigma = local[..., 1:].unflatten(-1, (3, OCTAVES))
        kinds = self.kind(state.mean((1, 2))).unbind(1)
        return Prediction(log_sigma, functional.softplus(local[..., 0]), *kinds)


_in_use: ContextVar[NoiseNetwork | None] = ContextVar("torchpatch_noise_network", default=None)


@cache
def shipped() -> NoiseNetwork:
    """Return the network that ships in the package. It is shared, and must not be changed."""
    return loaded(NoiseNetwork, WEIGHTS, (FORMAT, VERSION))


@contextmanager
def measuring_with(network: NoiseNetwork) -> Iterator[None]:
    """Let the estimates inside the block use a method's own network."""
    token = _in_use.set(network)
    try:
        yield
    finally:
        _in_use.reset(token)


def predict(features: Tensor) -> Prediction:
    """Apply the network that is in use."""
    return placed(_in_use.get() or shipped(), features)(features)
