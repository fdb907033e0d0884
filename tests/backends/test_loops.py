"""Each back end against literal float64 loops."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_map_only

from tests.pictures import rand, randn
from torchpatch import backends
from torchpatch.backends.interface import Groups, Pairs, References, Weighting
from torchpatch.ops.block_matching import Search
from torchpatch.ops.patches import Patches

CASES = [
    ((1, 90), Search(11, 7, 5, 30)),
    ((1, 23, 19), Search(5, 12, 3, 9)),
    ((1, 24, 27), Search((7, 8), 14, 4, (16, 7))),
    ((3, 20, 31), Search((3, 10), 9, 4, (6, 17))),
    ((2, 7, 9, 10), Search(3, 10, 2, 4)),
]


def moved(value, device):
    if dataclasses.is_dataclass(value):
        return dataclasses.replace(value, **moved(vars(value), device))
    return tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), value)


class OnDevice:
    """Runs a back end's loops on a device, for arguments and results on the CPU."""

    def __init__(self, backend, device):
        self.backend, self.device = backend, device

    def __getattr__(self, name):
        loop = getattr(self.backend, name)
        return lambda *given: moved(loop(*(moved(one, self.device) for one in given)), "cpu")


@pytest.fixture(params=backends.NAMES)
def backend(request, device):
    if request.param == "triton" and not request.config.getoption("--device").startswith("cuda"):
        pytest.skip("the interpreter is too slow for these: see test_triton.py")
    backend = backends.Dispatcher(request.param)
    return backend if request.param == "fused" else OnDevice(backend, device)


def box(corner, space, size):
    start = np.unravel_index(int(corner), space)
    return (slice(None), *(slice(s, s + n) for s, n in zip(start, size, strict=True)))


@pytest.mark.parametrize(("shape", "search"), CASES)
@pytest.mark.parametrize("jitter", [False, True])
def test_match_finds_the_nearest_patches(backend, shape, search, jitter):
    batch, space = randn(2, *shape), shape[1:]
    patches = search.patches(batch)
    given = References(patches.jittered(search.stride, 1)) if jitter else search.references(batch)
    guide, references = batch[1], given.coordinates
    corners = search.match(batch, backend, given).chunk(2)[1] - guide[0].numel()
    window = np.minimum(search.window, patches.counts)
    for reference, found in zip(references.flatten(0, -2).numpy(), corners, strict=True):
        own = np.ravel_multi_index(reference, space)
        start = np.clip(reference - window // 2, 0, patches.counts - window)
        places = itertools.product(*map(range, start, start + window))
        target = guide[box(own, space, patches.size)]
        distances = {
            corner: float((guide[box(corner, space, patches.size)] - target).square().sum())
            for corner in (np.ravel_multi_index(place, space) for place in places)
        }
        assert found[0] == own
        assert set(found.tolist()) == set(sorted(distances, key=distances.get)[: search.members])


@pytest.mark.parametrize(
    ("shape", "size", "window"),
    [
        ((1, 20, 60), (5, 5), (8, 8)),
        ((3, 14, 45), (3, 10), (6, 5)),
        ((1, 7, 9, 40), (3,) * 3, (3, 4, 8)),
    ],
)
def test_match_windows_finds_the_nearest_patches_in_them(backend, shape, size, window):
    guide, space, rng = randn(1, *shape), shape[1:], np.random.default_rng(0)
    counts = np.array(space) - size + 1
    starts = rng.integers(counts - window + 1, size=(9, 3, len(space)))
    starts[..., -1] = starts[..., -1] % 3 + np.arange(3) * (window[-1] + 2)  # They lie apart.
    references = starts[:, 0] + rng.integers(window, size=(9, len(space)))
    flat = [
        torch.tensor(np.ravel_multi_index(p.T, space).T).contiguous() for p in (references, starts)
    ]
    groups = backend.match_windows(guide, *flat, size, window, 11)
    for own, firsts, found in zip(flat[0], starts, groups, strict=True):
        places = (
            p for first in firsts for p in itertools.product(*map(range, first, first + window))
        )
        target = guide[0][box(own, space, size)]
        distances = {
            corner: float((guide[0][box(corner, space, size)] - target).square().sum())
            for corner in (np.ravel_multi_index(place, space) for place in places)
        }
        assert found[0] == own
        assert sorted(found.tolist()) == sorted(sorted(distances, key=distances.get)[:11])


def test_match_is_exact_among_tied_integers(backend):
    guide, search = (3 * rand(1, 20, 20)).floor(), Search(3, 20, 4, 18)
    patches, corners = search.patches(guide[None]), search.match(guide[None], backend)
    everywhere = patches.extract(guide, patches.corners(patches.grid(1)))
    found = patches.extract(guide, corners)
    distances = [(x - found[:, :1]).square().sum(2).sort().values for x in (found, everywhere)]
    assert torch.equal(distances[0], distances[1][:, :20])


def test_match_breaks_ties_without_repeats(backend):
    guide = torch.zeros(1, 30, 30)
    guide[:, 12:] = 1
    corners = Search(4, 20, 3, 12).match(guide[None], backend)
    assert all(len(set(group.tolist())) == 20 for group in corners)


@pytest.mark.parametrize(("shape", "search"), CASES)
@pytest.mark.parametrize("kind", ["pixels", "members", "correlated"])
def test_filter_matches_the_dense_posterior(backend, shape, search, kind):
    data, pilot, space = randn(2, *shape), randn(2, *shape, seed=1), shape[1:]
    patches, corners = search.patches(data), search.match(pilot, backend)
    noise, window = 0.2 + rand(2, 1, *space), 0.5 + rand(patches.pixels)
    shares, active = torch.tensor([0.3, 0.8]), rand(len(corners)) < 0.8
    lags = torch.arange(patches.pixels)
    correlation = 0.6 ** (lags[:, None] - lags).abs() if kind == "correlated" else None
    across = "members" if kind == "members" else "pixels"
    groups = Groups(data, pilot, corners, patches.size, noise, across, shares, correlation, active)
    sums = backend.filter_groups(groups, Weighting(window, 0.7), True)

    expected = torch.zeros(3, 2, *shape, dtype=torch.float64)
    for group in corners[active]:
        entry, within = group[0] // np.prod(space), group % np.prod(space)
        boxes = [(entry, *box(corner, space, patches.size)) for corner in within]
        y, x = (torch.stack([p[b].flatten() for b in boxes]).double() for p in (data, pilot))
        y, x = y - y.mean(0).lerp(x.mean(0), shares[entry].double()), x - x.mean(0)
        y, x = (y, x) if across == "members" else (y.T, x.T)
        level = noise.flatten()[group].mean().double()
        spread = level * (torch.eye(len(x)) if correlation is None else correlation).double()
        rejection = spread @ torch.linalg.inv(x @ x.T / x.shape[1] + spread)
        share = ((1 - rejection.diagonal()).clamp(0, 1) + 1 / len(group))[:, None].expand_as(y)
        found, share = (
            (rejection @ y, share) if across == "members" else ((rejection @ y).T, share.T)
        )
        weight = window / (0.3 + 0.7 * share)
        for b, *terms in zip(boxes, weight * found, weight, weight * share * level, strict=True):
            for total, term in zip(expected, terms, strict=True):
                total[b] += term.view(total[b].shape)
    for found, wanted in zip(sums, expected, strict=True):
        assert (found - wanted).abs().max() < 1e-3 * wanted.abs().max()


def test_fused_sums_do_not_depend_on_the_thread_count():
    fused, data, threads, results = (
        backends.Dispatcher("fused"),
        randn(1, 1, 90, 90),
        torch.get_num_threads(),
        [],
    )
    for count in (1, 3, threads):
        torch.set_num_threads(count)
        groups = Groups(
            data, data, Search(4, 8, 2, 8).match(data, fused), (4, 4), torch.ones(1, 1, 1, 1)
        )
        results.append(fused.filter_groups(groups, Weighting(torch.ones(16)), False).value)
    assert torch.equal(results[0], results[1])


def test_gathered_patches_do_not_depend_on_gradients():
    picture = randn(2, 9, 11)
    patches = Patches.of(picture, (3, 4))
    corners = patches.corners(patches.grid(2))
    tracked = patches.extract(picture.clone().requires_grad_(), corners)
    assert torch.equal(tracked, patches.extract(picture, corners))


@pytest.mark.parametrize("kept", [0.0, 0.3, 1.0])
def test_conditioning_matches_dense_algebra(backend, kept):
    root, count = randn(3, 19, 30), 21
    means, covariances, values = randn(3, 19, seed=1), root @ root.mT / 30, randn(count, 19, seed=2)
    noise = rand(count, 19).where(rand(count, 19, seed=3) < kept, torch.inf)
    model, weights = torch.arange(count) // 7, rand(count, seed=4)
    pairs = Pairs(means, covariances, values, noise, model, torch.arange(count))
    found, sums = backend.condition(pairs, True, True, weights), torch.zeros(3, 19, 19)
    for i, k in enumerate(model):
        seen, precision, residual = (
            noise[i].isfinite().nonzero()[:, 0],
            torch.zeros(19, 19),
            values[i] - means[k],
        )
        block = (covariances[k][seen][:, seen] + noise[i, seen].diag()).double()
        precision[seen[:, None], seen] = block.inverse().float()
        sums[k] += weights[i] * precision
        gain = covariances[k] @ precision
        spread = (covariances[k] - gain @ covariances[k]).diagonal()
        expected = (
            block.logdet().float(),
            residual @ precision @ residual,
            gain @ residual,
            spread,
        )
        for result, wanted in zip(found[:4], expected, strict=True):
            torch.testing.assert_close(result[i], wanted, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(found.precision_sums, sums, atol=1e-3, rtol=1e-3)


def test_out_of_memory_halves_the_chunks_and_goes_on(monkeypatch):
    from torchpatch.backends.tensor import filtering

    data, tensor, solve = randn(1, 1, 40, 40), backends.Dispatcher("tensor"), filtering.precision_of
    groups = Groups(data, data, Search(8, 40, 2, 12).match(data, tensor), (8, 8), rand(1, 1, 1, 1))
    wanted, room = tensor.filter_groups(groups, Weighting(torch.ones(64)), False).value, [50]

    def cramped(samples, *rest):
        if len(samples) > room[0]:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return solve(samples, *rest)

    monkeypatch.setattr(filtering, "precision_of", cramped)
    found = tensor.filter_groups(groups, Weighting(torch.ones(64)), False).value
    torch.testing.assert_close(found, wanted, atol=1e-3, rtol=1e-4)
    room[0] = 0
    with pytest.raises(torch.OutOfMemoryError):
        tensor.filter_groups(groups, Weighting(torch.ones(64)), False)
