import pytest
import torch

import torchpatch as tp
from tests.pictures import noisy, photo, rand, randn, rms
from torchpatch.estimation.noise.stripes import find_stripes, fit_stripes
from torchpatch.experiments.datasets import packaged
from torchpatch.observation.noise.stripes import Stripes, solve_tridiagonal


def declared_in(picture):
    return fit_stripes(picture[None])[0]


def found_in(picture):
    return find_stripes(picture[None])[0]


def scene():
    return packaged("camera")[:, 60:316, 130:386]


def striped(clean, rows, columns):
    count, height, width = clean.shape
    return clean + rows * randn(count, height, 1, seed=1) + columns * randn(count, 1, width, seed=2)


@pytest.mark.parametrize(("rows", "columns"), [(8, 0), (0, 8), (6, 12)])
def test_stripes_are_measured_and_removed(rows, columns):
    grainy = noisy(scene(), 5)
    y = striped(grainy, rows, columns)
    noise = found_in(y)
    assert (noise.rows, noise.columns) == pytest.approx((rows, columns), rel=0.2)
    assert float(noise.variance(y).sqrt()) == pytest.approx(rms(y, scene()), rel=0.2)
    assert rms(noise.split(y)[0].data, grainy) < 0.45 * rms(y, grainy)
    assert ("row" in noise.describe()) == bool(rows)


def test_denoising_gains():
    y = striped(noisy(scene(), 8), 8, 0)
    got = tp.denoise(found_in(y).split(y)[0].data, 8, "fast")
    assert rms(got, scene()) < 0.75 * rms(tp.denoise(y, 8, "fast"), scene())


def test_a_horizon_and_a_line_stay():
    clean = torch.full((1, 128, 128), 80.0)
    clean[:, 64:] += 50
    clean[:, 30] += 60
    y = striped(noisy(clean, 3), 5, 0)
    got = found_in(y).split(y)[0].data[0].mean(1)
    assert float(got[64] - got[63]) == pytest.approx(50, abs=10)
    assert float(got[30] - got[29]) == pytest.approx(60, abs=12)


def test_a_mosaic_has_the_stripes_of_its_picture():
    y = striped(noisy(packaged("camera"), 5), 6, 0)
    pieces = [y[:, top : top + 128, top : top + 128] for top in (3, 110, 230, 371)]
    mosaic = torch.cat([torch.cat(pieces[:2], 2), torch.cat(pieces[2:], 2)], 1)
    noise = found_in(mosaic)
    assert (noise.rows, noise.columns) == pytest.approx((6, 0), rel=0.2)


@pytest.mark.parametrize("sigma", [0, 3, 25])
def test_no_false_alarm(sigma):
    ruled, fence, border = torch.full((1, 256, 256), 230.0), scene(), scene()
    ruled[:, ::12] = 120
    fence[..., ::3] += 40
    border[:, :16] = 16
    bars = (200 * rand(64).round()).repeat_interleave(4).expand(1, 256, 256)
    for clean in ruled, fence, border, bars, *map(packaged, ["brick", "page", "text", "rocket"]):
        assert found_in(noisy(clean, sigma)) is None


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e20, 0), (0.04, 30000)])
def test_scale_and_shift(scale, shift):
    y = striped(noisy(photo(131, 157, 2), 4), 9, 0)
    moved = y * scale + shift
    got = (found_in(moved).split(moved)[0].data - shift) / scale
    assert rms(got, found_in(y).split(y)[0].data) < 0.1


@pytest.mark.parametrize("shape", [(1, 500), (2, 1, 1), (1, 9, 90), (1, 33, 37), (2, 5, 40, 40)])
def test_odd_shapes_and_constants(shape):
    assert found_in(randn(*shape)) is None
    assert found_in(torch.ones(shape)) is None
    assert torch.equal(Stripes(1, 1).split(torch.ones(shape))[0].data, torch.ones(shape))


def test_told_it_takes_a_regular_pattern_or_says_why_not():
    y = noisy(scene(), 2)
    y[..., ::2] += 10
    assert rms(declared_in(y).split(y)[0].data - 5, scene()) < 3.5
    with pytest.raises(ValueError, match="vary, got 7 to 7"):
        declared_in(torch.full((1, 20, 20), 7.0))


@pytest.mark.parametrize("length", [1, 2, 13, 16])
def test_the_tridiagonal_solver(length):
    links, right = rand(length - 1), randn(length)
    matrix = 3 * torch.eye(length) + links.diag(1) + links.diag(-1)
    lower, upper = (torch.nn.functional.pad(links, ends) for ends in ((1, 0), (0, 1)))
    got = solve_tridiagonal(lower, matrix.diag(), upper, right)
    assert torch.allclose(got, torch.linalg.solve(matrix, right), atol=1e-5)


def test_device_and_gradient(device):
    y = striped(noisy(scene(), 4), 8, 8).to(device).requires_grad_()
    with torch.device("meta"):
        data = found_in(y).split(y)[0].data
    data.sum().backward()
    assert float(y.grad.mean()) == pytest.approx(1, abs=0.01)
