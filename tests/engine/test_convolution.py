"""The proximal step for a plain blur, against dense equations in float64."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.pictures import rand, randn
from torchpatch.engine.system import LinearSystem, Source
from torchpatch.observation.operators.canvas import Crop
from torchpatch.operators import Blur, Mask


@pytest.mark.parametrize("boundary", ["circular", "unknown"])
@pytest.mark.parametrize(
    ("space", "size"), [((23,), (6,)), ((9, 11), (4, 5)), ((7, 7), (1, 3)), ((4, 5, 3), (3, 2, 3))]
)
def test_the_proximal_step_is_the_posterior_mean(space, size, boundary):
    kernel, data = rand(*size).double() / math.prod(size), randn(1, 2, *space).double()
    blur = Blur(kernel, boundary)
    margin = blur.margin or (0,) * len(space)
    operator = blur.on_canvas(Crop.reaching(margin, data)[0]) if blur.margin else blur
    weight = torch.tensor([40.0, 900.0]).double().view(1, 2, *[1] * len(space))
    system = LinearSystem.of([Source(operator, data, weight)])
    assert system.convolution is not None

    canvas = [n + 2 * width for n, width in zip(space, margin, strict=True)]
    inner = tuple(slice(width, width + n) for n, width in zip(space, margin, strict=True))
    points = np.eye(math.prod(canvas)).reshape(-1, *canvas)
    columns = [ndimage.convolve(p, kernel.numpy(), mode="wrap")[inner].ravel() for p in points]
    matrix, prior = torch.tensor(np.stack(columns, 1)), rand(1, 2, *canvas).double()
    found = system.proximal(prior, 0.3, torch.zeros_like(prior), 500)
    for own, mean, values, precision in zip(
        found[0], prior[0], data[0], weight.flatten(), strict=True
    ):
        normal = precision * matrix.T @ matrix + torch.eye(len(points)).double() / 0.3
        right = precision * matrix.T @ values.flatten() + mean.flatten() / 0.3
        torch.testing.assert_close(own.flatten(), torch.linalg.solve(normal, right))


@pytest.mark.parametrize("boundary", ["circular", "unknown"])
def test_several_blurs_take_one_step_to_the_posterior_mean(boundary):
    kernels, data = (
        [rand(3, 5).double() / 7, rand(5, 2).double() / 5],
        randn(2, 1, 2, 9, 8).double(),
    )
    margin = (2, 2) if boundary == "unknown" else (0, 0)
    crop, canvas = Crop(margin, (False, False)), [n + 2 * margin[0] for n in (9, 8)]
    blurs = [Blur(kernel, boundary) for kernel in kernels]
    operators = [blur.on_canvas(crop) if blur.margin else blur for blur in blurs]
    weights = torch.tensor([40.0, 900.0]).double().view(2, 1, 1, 1, 1)
    system = LinearSystem.of(list(map(Source, operators, data, weights)))
    assert system.convolution is not None

    points, prior = np.eye(math.prod(canvas)).reshape(-1, *canvas), rand(1, 2, *canvas).double()
    normal, right = torch.eye(len(points)).double() / 0.3, prior[0].flatten(1).T / 0.3
    for kernel, values, weight in zip(kernels, data, weights.flatten(), strict=True):
        blurred = ndimage.convolve(points, kernel.numpy()[None], mode="wrap")
        matrix = crop(torch.tensor(blurred)).flatten(1).T
        normal += weight * matrix.T @ matrix
        right += weight * matrix.T @ values[0].flatten(1).T
    found = system.proximal(prior, 0.3, torch.zeros_like(prior), 1500)
    torch.testing.assert_close(found[0].flatten(1).T, torch.linalg.solve(normal, right))


def test_captures_pool_their_noise_where_the_data_gives_out():
    def pooled(*captures):
        sources = [
            Source(Blur.gaussian(width, "circular"), randn(1, 1, 64, 64), torch.full((1,) * 4, w))
            for width, w in captures
        ]
        return float(LinearSystem.of(sources).least_noise())

    assert pooled((1.5, 100.0), (1.5, 300.0)) == pytest.approx(1 / 400, rel=1e-3)
    assert 0.5 / 100 < pooled((1.0, 100.0), (4.0, 10_000.0)) < 1 / 100


def test_other_equations_are_not_taken_for_a_plain_blur():
    blur, data, even = Blur(rand(3, 3), "circular"), randn(1, 1, 8, 8), torch.ones(1, 1, 1, 1)
    narrow = Blur(rand(7, 7)).on_canvas(Crop((1, 1), (False, False)))
    assert LinearSystem.of([Source(blur, data, even)]).convolution is not None
    for sources in (
        [Source(blur, data, rand(1, 1, 8, 8))],
        [Source(Mask(rand(8, 8) < 0.5) @ blur, data, even)],
        [Source(Blur(rand(3, 3)), data, even)],
        [Source(narrow, data, even)],
        [Source(blur, data, even, (even, even, even))],
        [Source(blur, data, even), Source(blur, data, rand(1, 1, 8, 8))],
    ):
        assert LinearSystem.of(sources).convolution is None
