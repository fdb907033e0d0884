"""Small, seeded sequences of `(frames, channels, height, width)`, on 0 to 255."""

import torch

from tests.pictures import photo


def panning(count=8, step=(1, 3), side=56, channels=1):
    """Frame `t` shows the photograph from `t * step` on, so that its content moves by `-step`."""
    scene = photo(side + count * step[0], side + count * step[1], channels)
    return torch.stack(
        [scene[:, t * step[0] :, t * step[1] :][:, :side, :side] for t in range(count)]
    )


def still(count=8, side=56, channels=1):
    return panning(count, (0, 0), side, channels)
