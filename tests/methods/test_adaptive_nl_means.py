import itertools

import numpy as np
import pytest
from scipy.stats import chi2

import torchpatch as tp
from tests.pictures import noisy, photo


def literal(y, sigma, radius, rho):
    """The paper's algorithm, one pixel at a time."""
    threshold = chi2.ppf(0.99, (2 * radius + 1) ** 2)
    u, v, side = y.copy(), np.full(y.shape, sigma**2), np.ones(y.shape)
    same = np.ones(y.shape)
    history, stopped = [], np.zeros(y.shape, bool)
    for reach in (1, 2, 4):
        views = np.lib.stride_tricks.sliding_window_view
        us, vs = (views(np.pad(p, radius, "symmetric"), (2 * radius + 1,) * 2) for p in (u, v))
        u, v = u.copy(), v.copy()
        for i in zip(*np.nonzero(~stopped), strict=True):
            spans = (
                range(max(c - reach, 0), min(c + reach + 1, n))
                for c, n in zip(i, y.shape, strict=True)
            )
            near = list(itertools.product(*spans))
            distance = [((us[i] - us[j]) ** 2 * (1 / vs[i] + 1 / vs[j])).sum() / 2 for j in near]
            weights = np.exp(-np.array(distance) / (2 * threshold))
            weights /= weights.sum()
            new = weights @ [y[j] for j in near]
            stopped[i] = any(abs(new - old[i]) > rho * spread[i] ** 0.5 for old, spread in history)
            if not stopped[i]:
                u[i], v[i], side[i] = new, sigma**2 * (weights**2).sum(), 2 * reach + 1
                same[i] = (np.array(distance) <= threshold).mean()
        history.append((u, v))
    return u, v, side, same


@pytest.mark.parametrize("backend", ["fused", "tensor"])
@pytest.mark.parametrize("rho", [3, 1])
def test_matches_a_literal_loop(backend, rho):
    y = noisy(photo(13, 11))[0].double().numpy()
    method = tp.AdaptiveNLMeans(patch_size=5, window=9, rho=rho, backend=backend)
    result = method.restore(tp.Observation(y, noise=tp.noise.White(20)))
    image, variance, side, occurrence = literal(y, 20.0, 2, rho)
    assert rho == 3 or set(side.flat) == {3, 5, 9}
    np.testing.assert_allclose(result.image, image, atol=0.01)
    np.testing.assert_allclose(result.variance, variance, rtol=1e-3)
    np.testing.assert_array_equal(result.maps["window"], side)
    np.testing.assert_allclose(result.maps["occurrence"], occurrence, rtol=1e-5)


@pytest.mark.parametrize("shape", [(60,), (20, 23), (7, 9, 8)])
def test_a_flat_picture_is_as_common_at_its_border_as_inside(shape):
    y = np.random.default_rng(0).normal(100, 0.01, shape)
    result = tp.AdaptiveNLMeans(ndim=len(shape)).restore(tp.Observation(y, noise=tp.noise.White(5)))
    np.testing.assert_allclose(result.maps["occurrence"], 1)
