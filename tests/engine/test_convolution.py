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
        [Source(blur, data, even)] * 2,
    ):
        assert LinearSystem.of(sources).convolution is None
