"""The start of piecewise linear estimation: a Gaussian for each edge orientation."""

import math

import torch
from torch import Tensor

from torchpatch.models.mixture.scoring import Components

ORIENTATIONS = 18
# Correlation lengths in pixels: across an edge, along it, and in the texture component, which is
# the Markov model that the cosine transform diagonalises.
ACROSS, ALONG, TEXTURE = 12.0, 400.0, 12.0
CHROMA = 0.02  # The variance of colour differences, beside that of brightness.


def directional_mixture(channels: int, size: tuple[int, ...], like: Tensor) -> Components:
    """Return zero-mean components that vary across one direction each, and one for texture."""
    axes = [torch.arange(extent, dtype=like.dtype, device=like.device) for extent in size]
    places = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)
    gaps = places[:, None] - places
    across = (gaps @ _normals(len(size), like).T).abs().movedim(-1, 0)
    edges = (-across / ACROSS - gaps.norm(dim=-1) / ALONG).exp()
    spatial = torch.cat([edges, (-gaps.abs().sum(-1) / TEXTURE).exp()[None]])
    colour = like.new_ones(channels, channels) + CHROMA * like.new_ones(channels).diag()
    covariances = torch.kron(colour[None], spatial.contiguous())
    weights = like.new_full((len(spatial),), 1 / len(spatial))
    return Components(weights, torch.zeros_like(covariances[:, 0]), covariances)


def of_variance_one(channels: int, size: tuple[int, ...], like: Tensor) -> Components:
    """Return `directional_mixture` for patches less their means, and scaled to variance one."""
    weights, means, covariances = directional_mixture(channels, size, like)
    pixels = math.prod(size)
    centring = torch.block_diag(*[like.new_ones(pixels).diag() - 1 / pixels] * channels)
    centred = centring @ covariances @ centring
    power = centred.diagonal(dim1=1, dim2=2).mean(1).clamp(min=1e-12)
    return Components(weights, means, centred / power[:, None, None])


def _normals(ndim: int, like: Tensor) -> Tensor:
    """Spread directions over a half circle or half sphere. A signal gets several steepnesses."""
    index = torch.arange(ORIENTATIONS, dtype=like.dtype, device=like.device)
    if ndim == 1:
        return 2 ** -index[::3, None]
    if ndim == 2:
        angle = index * math.pi / ORIENTATIONS
        return torch.stack([angle.cos(), angle.sin()], 1)
    height, angle = index / (ORIENTATIONS - 1), index * math.pi * (3 - math.sqrt(5))
    radius = (1 - height.square()).sqrt()
    return torch.stack([height, radius * angle.cos(), radius * angle.sin()], 1)
