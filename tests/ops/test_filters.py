"""Each picture's own blur and maximum, against SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from tests.pictures import randn
from torchpatch.ops.filters import dilate, gaussian_filter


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
