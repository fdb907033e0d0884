"""Coil sensitivities from the centre of k-space, as in ESPIRiT (Uecker et al., 2014).

Small blocks of all coils' k-space lie in a subspace. In the picture, projecting on it is a matrix
at each pixel, whose first eigenvector holds the sensitivities there. A blurred picture of each coil
alone is wrong wherever the object has edges, and a restoration amplifies that error.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

MOST_BLOCK = 6  # The side of a block, in samples.
WEAKEST = 0.02  # Singular values under this share of the largest are taken for noise.
POWER_ROUNDS = 12
ROWS_AT_ONCE = 16  # A row's matrices take coils squared times its memory.


def refined_sensitivities(centre: Tensor, rough: Tensor) -> Tensor:
    """Improve `rough` sensitivities, `(coils, H, W)`, and keep their common phase.

    `centre` is the fully sampled middle of k-space, `(coils, rows, columns)`.
    """
    coils, side = len(centre), min(MOST_BLOCK, min(centre.shape[1:]) // 2)
    if coils == 1 or side < 2 or not centre.any():
        return rough
    blocks = centre.unfold(1, side, 1).unfold(2, side, 1).movedim(0, 2).flatten(0, 1).flatten(1)
    _, values, basis = torch.linalg.svd(blocks, full_matrices=False)
    basis = basis[values > WEAKEST * values[0]]
    projector = (basis.T @ basis.conj()).view(coils, side, side, coils, side, side)
    taps = torch.arange(side, device=centre.device)

    def waves(length: int) -> Tensor:
        places = (torch.arange(length, device=centre.device) - length // 2) / length
        return (2j * torch.pi * places[:, None, None] * (taps[:, None] - taps)).exp().to(centre)

    down, across = map(waves, rough.shape[1:])
    by_column, parts = torch.einsum("aijbkl,xjl->ikxab", projector, across), []
    for rows, vectors in zip(down.split(ROWS_AT_ONCE), rough.split(ROWS_AT_ONCE, 1), strict=True):
        matrices, own = torch.tensordot(rows, by_column), vectors.movedim(0, -1)[..., None]
        for _ in range(POWER_ROUNDS):
            own = normalize(matrices @ own, dim=-2, eps=1e-30)
        parts.append(own[..., 0].movedim(-1, 0))
    return torch.cat(parts, 1)
