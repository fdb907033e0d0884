"""Each picture's own blur and maximum, against SciPy."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.pictures import randn
from torchpatch.backends import fused
from torchpatch.ops.filters import box_mean, compiled_filters, dilate, gaussian_filter


@pytest.mark.parametrize("space", [(9, 20), (8, 9, 10)])
@pytest.mark.parametrize("reaches", [[2, 2, 2], [1, 6, 3]])
def test_against_scipy(space, reaches):
    pictures, axes = randn(3, 2, *space), range(1, len(space) + 1)
    found = (
        gaussian_filter(pictures, [reach / 2 for reach in reaches], len(space)),
        dilate(pictures, reaches, len(space)),
    )
    for picture, reach, smooth, highest in zip(pictures.numpy(), reaches, *found, strict=True):
        radius = -(-3 * reach // 2)
        wanted = ndimage.gaussian_filter(picture, reach / 2, radius=radius, axes=axes)
        assert np.allclose(smooth, wanted, atol=1e-5)
        assert np.array_equal(highest, ndimage.maximum_filter(picture, 2 * reach + 1, axes=axes))


@pytest.mark.parametrize(
    "shape", [(2, 300), (1, 5, 16), (3, 70, 131), (2, 4, 3, 17), (1, 9, 20, 33)]
)
def test_compiled_filters_equal_torchs(shape):
    picture, ndim = randn(*shape), len(shape) - 1
    picture.view(-1)[7] = torch.nan if shape[0] == 3 else 5

    def results():
        return [
            *(box_mean(picture, (side,) * ndim) for side in (1, 4, 7, 49)),
            *(gaussian_filter(picture, sigma, ndim) for sigma in (0.6, 3.5)),
            *(dilate(picture, reach, ndim) for reach in (0, 2, 9)),
        ]

    with compiled_filters(), patch.object(fused, "filtered", wraps=fused.filtered) as loop:
        found = results()
    assert loop.call_count == len(found)
    torch.testing.assert_close(found, results(), equal_nan=True)


def test_boxes_that_start_at_each_pixel_do_so_among_compiled_filters():
    picture = randn(2, 20, 30)
    with compiled_filters():
        found = box_mean(picture, (5, 4), centred=False)
    torch.testing.assert_close(found[:, 3, 7], picture[:, 3:8, 7:11].mean((1, 2)))
