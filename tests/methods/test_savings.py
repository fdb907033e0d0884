"""The default's shortcuts cost little, and its last network earns its place."""

import pytest
import torch

import torchpatch as tp
from tests.pictures import noisy, photo, randn, rms
from torchpatch.backends import fused
from torchpatch.engine.settings import UNCHANGED
from torchpatch.experiments import datasets
from torchpatch.methods.progressive import adaptive_stride, bayes, refinement
from torchpatch.methods.progressive.passes import GroupFilter
from torchpatch.methods.progressive.schedule import Pass, Trace


def test_best_is_better_for_its_refinement(monkeypatch):
    clean = photo(99, 97)
    refined = tp.denoise(noisy(clean), 20, "best")
    monkeypatch.setattr(bayes, "DESIGNS", {})
    assert rms(refined, clean) < 0.995 * rms(tp.denoise(noisy(clean), 20, "best"), clean)


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
def test_a_cameras_noise_is_better_for_the_refinement(quality, shared, monkeypatch):
    def centres(ending):
        files = sorted((shared / "camera_noise").glob(f"*_{ending}.png"))[::3]
        return torch.stack([datasets.load(file)[:, 160:351, 160:350] for file in files])

    taken, clean = centres("real"), centres("mean")
    refined = tp.denoise(taken, quality=quality)
    monkeypatch.setattr(bayes, "DESIGNS", {})
    assert rms(refined, clean) < 0.995 * rms(tp.denoise(taken, quality=quality), clean)


@pytest.mark.parametrize("space", [(1, 1), (2, 7), (21, 30)])
@pytest.mark.parametrize("name", refinement.DESIGNS)
def test_a_refinement_follows_scale_and_shift_and_leaves_flat_alone(name, space):
    def corrected(data, image, sigma):
        trace = Trace(tp.Restoration(image), torch.tensor(sigma**2).double(), image)
        return refinement.refined(name, data, trace, all_views=True)

    image = randn(1, 3 if refinement.DESIGNS[name].colour else 1, *space).double()
    data, flat = noisy(image, 0.5, seed=1), torch.full_like(image, 3)
    moved = corrected(8 * data + 5, 8 * image + 5, 4.0)
    torch.testing.assert_close(moved, 8 * corrected(data, image, 0.5) + 5)
    torch.testing.assert_close(corrected(flat, flat, 0.5), flat)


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
