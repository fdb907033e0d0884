import logging

import numpy as np
import pytest
import skimage.data
import torch

import torchpatch as tp
from tests.pictures import rand, randn, rms
from tests.pretend_gpu import PretendGPU
from torchpatch.solvers.initial_guess import smooth_fill
from torchpatch.tasks.inpainting.holes import large_holes
from torchpatch.tasks.inpainting.matching import SIDE, patches_at, touching

GRASS = torch.from_numpy(skimage.data.grass()).float()


def disc(size, radius, centre=None):
    rows, columns = (torch.arange(size) - float(at) for at in centre or (size // 2,) * 2)
    return rows[:, None].hypot(columns) < radius


class Membrane(tp.Restorer):
    """A quick smooth fill, for the tests that are not about the default method."""

    handles = "missing pixels"

    def solve(self, problem, prior, variance):
        return tp.Restoration(smooth_fill(problem.data, problem.known))


def inpaint(y, missing, **options):
    return tp.inpaint(y, missing, **{"method": Membrane(), "quality": "fast"} | options)


def roughness(picture, where):
    return float(torch.hypot(*torch.gradient(torch.as_tensor(picture).float()))[where].mean())


SMALL, HOLE = GRASS[:64, :64], disc(64, 12)


def test_grass_stays_grass_and_the_variance_admits_the_guess():
    clean, hole = GRASS[:160, :160], disc(160, 35)
    seen = tp.Observation(
        clean.where(~hole, torch.nan), tp.operators.Mask(~hole), tp.noise.White(0)
    )
    smooth, result = (tp.restore(seen, quality="fast", texture=on) for on in (False, True))
    assert roughness(smooth.image, hole) < 0.4 * roughness(clean, hole)
    assert 0.6 < roughness(result.image, hole) / roughness(clean, hole) < 1.5
    assert rms(result.image[hole], clean[hole]) < 1.5 * rms(smooth.image[hole], clean[hole])
    assert torch.equal(result.image[~hole], clean[~hole])
    inside = (result.image - clean).abs() < 1.645 * result.variance.sqrt()
    assert 0.8 < inside[hole].float().mean() < 0.99
    assert result.variance[hole].mean() > 1.5 * smooth.variance[hole].mean()
    assert torch.equal(result.variance[~hole], smooth.variance[~hole])


def test_an_edge_between_two_textures_continues():
    left = (torch.arange(128) < 64).expand(128, 128)
    clean, hole = torch.where(left, 60 + 15 * randn(128, 128), 190), disc(128, 28)
    filled = inpaint(clean * ~hole, hole, method=None)
    assert ((filled < 125) == left)[hole].float().mean() > 0.95
    assert filled[hole & left.roll(-5, 1) & left].std() > 9
    assert filled[hole & ~left.roll(5, 1) & ~left].std() < 4


def test_a_smooth_slope_gets_no_texture():
    clean, hole = torch.arange(128.0) + 0.5 * torch.arange(128.0)[:, None], disc(128, 25)
    assert rms(inpaint(clean, hole, method=None)[hole], clean[hole]) < 2


def test_scratches_and_scattered_pixels_keep_the_posterior_mean():
    thin = rand(64, 64) < 0.3
    thin[4:12] = True
    seen = tp.Observation(SMALL, tp.operators.Mask(~(thin | HOLE)), tp.noise.White(0))
    smooth = inpaint(SMALL, thin | HOLE, texture=False)
    assert torch.equal(smooth, tp.restore(seen, method=Membrane(), variance=False).image)
    changed = inpaint(SMALL, thin | HOLE) != smooth
    assert changed[HOLE].float().mean() > 0.95
    assert not changed[thin & ~disc(64, 22)].any()
    assert not changed[:10].any()


@pytest.mark.parametrize("share", [0.5, 0.95, 0.99])
def test_chance_gaps_among_samples_are_no_holes(share):
    assert large_holes((rand(400, 400) < share).numpy()) == []


def test_a_round_hole_is_found_whole():
    for radius in (12, 35, 90):
        mask = disc(200, radius)
        (hole,) = large_holes(mask.numpy())
        assert torch.equal(hole.within(200, (200, 200)).depths > 0, mask)
        assert abs(hole.depth - radius) <= 1


def test_patches_are_read_as_slices_would():
    picture, flags = randn(20, 23, 3), rand(20, 23) < 0.01
    for row, column in [(0, 0), (12, 15), (5, 9)]:
        box = (slice(row, row + SIDE), slice(column, column + SIDE))
        patch = patches_at(picture, torch.tensor([row, column]))
        assert torch.equal(patch, picture[box].flatten(0, 1))
    pooled = torch.nn.functional.max_pool2d(flags[None].float(), SIDE, 1)[0]
    assert torch.equal(touching(flags), pooled > 0)


def test_results_repeat_and_follow_units_layout_and_batch():
    state, first = torch.get_rng_state(), inpaint(SMALL, HOLE)
    assert torch.equal(torch.get_rng_state(), state)
    batch = torch.stack([SMALL.T, SMALL.where(~HOLE, 1e9)])[..., None].numpy()
    assert np.array_equal(inpaint(batch, HOLE.numpy(), channel_axis=-1)[1, ..., 0], first)
    assert rms(inpaint(SMALL / 256, HOLE) * 256, first) < 1e-3


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int64, np.float16])
def test_a_deep_hole_at_the_border_is_solved_at_a_smaller_size(dtype, monkeypatch):
    clean, hole = GRASS[:151, :151].numpy().astype(dtype), disc(151, 60, (150, 0))
    sizes, solve = [], Membrane.solve
    monkeypatch.setattr(
        Membrane,
        "solve",
        lambda self, problem, *rest: (
            sizes.append(problem.data.numel()) or solve(self, problem, *rest)
        ),
    )
    given = clean * ~hole.numpy()
    filled = inpaint(given, hole)
    assert filled.dtype == dtype
    assert not given[hole].any()
    assert np.array_equal(filled[~hole], clean[~hole])
    assert 0.6 < roughness(filled, hole) / roughness(clean, hole) < 1.5
    assert 0 < sum(sizes) <= 76**2


def test_with_no_patch_to_copy_the_fill_is_smooth():
    hole = torch.zeros(28, 28, dtype=torch.bool)
    hole[4:-4, 4:-4] = True
    y = SMALL[:28, :28]
    assert rms(inpaint(y, hole), inpaint(y, hole, texture=False)) < 1e-3


def test_what_a_masked_array_hides_is_not_read():
    gap = ~disc(64, 30).numpy()
    first, second = (
        inpaint(np.ma.array(np.where(gap, v, SMALL), mask=gap), HOLE) for v in (0, 1e9)
    )
    assert np.array_equal(first.mask, gap)
    assert np.array_equal(first[~gap], second[~gap])
    assert roughness(first.data, HOLE) > 0.5 * roughness(SMALL, HOLE)


def test_gradients_and_other_devices():
    y = SMALL[8:56, 8:56].clone().requires_grad_()
    inpaint(y, disc(48, 12))[24, 24].backward()
    assert float(y.grad.sum()) == pytest.approx(1, abs=0.01)  # A shift of the data shifts the fill.
    with PretendGPU("mps"):
        filled = inpaint(SMALL.double(), HOLE, device="mps")
    assert roughness(filled, HOLE) > 0.6 * roughness(SMALL, HOLE)


def test_what_gets_no_texture_says_so(caplog):
    with pytest.raises(ValueError, match="one observation through a Mask, got Identity"):
        tp.restore(tp.Observation(SMALL), texture=True)
    arrays = pytest.importorskip("dask.array")
    with caplog.at_level(logging.WARNING, "torchpatch"):
        inpaint(arrays.from_array(SMALL.numpy()), HOLE)
    assert "get no texture" in caplog.text
