"""The default's shortcuts cost little."""

import torch

import torchpatch as tp
from tests.pictures import noisy, photo, randn, rms
from torchpatch.backends import fused
from torchpatch.engine.settings import UNCHANGED
from torchpatch.methods.progressive import adaptive_stride
from torchpatch.methods.progressive.passes import GroupFilter
from torchpatch.methods.progressive.schedule import Pass


def test_thinned_groups_are_fewer_and_still_cover_every_pixel():
    picture, step = randn(1, 1, 61, 83), Pass("members", 8, 16, 8, 16)
    flat = torch.ones(1, 1, 31, 42, dtype=torch.bool)
    whole, thinned = (
        GroupFilter.matched(step, UNCHANGED, picture, fused, 3, flat=f) for f in (None, flat)
    )
    covered = torch.zeros(61, 83, dtype=torch.bool)
    for corner in thinned.corners[thinned.active].flatten().tolist():
        row, column = divmod(corner, 83)
        covered[row : row + 8, column : column + 8] = True
    assert covered.all()
    assert thinned.active.sum() < 0.45 * len(whole.corners)


def test_adaptive_stride_costs_a_half_flat_picture_little(monkeypatch):
    clean = torch.cat([photo(200, 120), torch.full((1, 200, 240), 90.0)], 2)
    thinned = tp.denoise(noisy(clean), 20)
    monkeypatch.setattr(adaptive_stride, "FLAT", 0)
    dense = tp.denoise(noisy(clean), 20)
    assert not torch.equal(thinned, dense)
    assert rms(thinned, clean) < 1.01 * rms(dense, clean)
