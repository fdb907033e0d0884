import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tests.pictures import randn
from torchpatch.ops.filters import box_mean
from torchpatch.ops.patches import Patches

AXES = st.lists(st.tuples(*[st.integers(1, 12)] * 3), min_size=1, max_size=3)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(AXES, st.integers(0, 7), st.booleans())
def test_folding_the_patches_of_any_grid_gives_the_picture_back(axes, phase, jitter):
    space, size, stride = zip(*axes, strict=True)
    picture = randn(2, *space)
    patches = Patches.of(picture, size)
    grid = patches.jittered(stride, phase) if jitter else patches.grid(stride, phase)
    corners = patches.corners(grid)
    total = patches.fold(patches.extract(picture, corners), corners, torch.zeros_like(picture))
    count = patches.fold(torch.ones(()), corners, torch.zeros_like(picture))
    torch.testing.assert_close(total / count, picture)


def test_extract_matches_unfold(device):
    picture = randn(3, 9, 12).to(device)
    patches = Patches.of(picture, (3, 5))
    expected = torch.nn.functional.unfold(picture, (3, 5)).T
    assert torch.equal(patches.extract(picture, patches.corners(patches.grid(1))), expected)


def test_box_mean_matches_scipy_inside():
    picture = randn(12, 15)
    expected = torch.from_numpy(ndimage.uniform_filter(picture.numpy(), (3, 5)))
    torch.testing.assert_close(box_mean(picture, (3, 5))[1:-1, 2:-2], expected[1:-1, 2:-2])
