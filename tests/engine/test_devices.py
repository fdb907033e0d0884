"""What a GPU would demand, on the stand-in. `--device pretend-cuda` runs whole suites on it."""

import numpy as np
import pytest
import torch
import zarr

import torchpatch as tp
from tests.every_task import CLEAN, NOISY, TASKS
from tests.methods.listed import METHODS
from tests.pictures import rand, randn, rms
from tests.pretend_gpu import PlacementError, PretendGPU
from torchpatch.algebra import GaussianPatch, UniformPatch, average_models, fuse
from torchpatch.backends import chunks, devices
from torchpatch.operators import Mask


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x: x + torch.ones(3), "mixes tensors"),
        (lambda x: torch.ones(3)[x.long()], "indexes a CPU tensor"),
        (lambda x: x.index_add(0, x.long(), x), "no fixed order"),
        (lambda x: x.detach()[1:].double(), "MPS lacks"),
        (lambda x: x.take(x.long()), "take has no kernel on MPS"),
        (lambda x: torch.special.ndtri(x), "ndtri has no kernel on MPS"),
        (lambda x: x.normal_(generator=torch.Generator()), "another device"),
    ],
)
def test_the_stand_in_refuses_what_a_gpu_would(step, message):
    with PretendGPU("mps") as gpu, pytest.raises(PlacementError, match=message):
        step(torch.ones(3).to(gpu.device))


@pytest.mark.parametrize("task", TASKS)
def test_every_task_computes_on_a_device_without_float64(task):
    expected = TASKS[task](quality="fast")
    with PretendGPU("mps") as gpu:
        result = TASKS[task](quality="fast", device="mps")
        assert not isinstance(result, torch.Tensor) or result.device.type == "cpu"
    assert gpu.waits > 0
    assert (type(result), result.dtype) == (type(expected), expected.dtype)
    assert rms(result, expected) < 1.5


def test_the_stand_in_refuses_what_deterministic_cuda_would():
    with PretendGPU() as gpu, pytest.raises(PlacementError, match="median raises on CUDA"):
        torch.ones(3).to(gpu.device).median(0)


@pytest.mark.parametrize("task", TASKS)
def test_every_task_runs_under_deterministic_algorithms_on_cuda(task):
    with PretendGPU() as gpu:
        assert np.isfinite(np.asarray(TASKS[task](quality="fast", device="cuda"))).all()
    assert gpu.waits > 0


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_medians_match_torchs_own(axis):
    values = randn(6, 7, 4)
    gappy = values.where(rand(6, 7, 4) < 0.4, torch.nan)
    assert torch.equal(devices.median(values, axis, True), values.median(axis, True).values)
    for keep in (False, True):
        ours, theirs = devices.nanmedian(gappy, axis, keep), gappy.nanmedian(axis, keep).values
        torch.testing.assert_close(ours, theirs, equal_nan=True)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_computes_without_float64(name):
    with PretendGPU("mps") as gpu:
        result = METHODS[name]().to(gpu.device)(NOISY.to(gpu.device), 10)
        assert result.device == gpu.device
        assert rms(result, CLEAN) < 8.5


def test_a_device_that_is_not_there_is_explained():
    with pytest.raises(ValueError, match="device='cuda:99' cannot be used here"):
        tp.denoise(NOISY, 10, device="cuda:99")


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", METHODS)
def test_host_waits_do_not_grow_with_the_number_of_chunks(name, masked):
    method, waits = METHODS[name](), []
    if masked and method.handles == "noise":
        pytest.skip("this method only denoises")
    operator = Mask(rand(40, 40) < 0.8) if masked else tp.operators.Identity()
    method = tp.ProgressiveBayes("fast") if name == "ProgressiveBayes" else method
    for free in (2**30, 2**23):
        with PretendGPU(free=free) as gpu:
            method.restore(tp.Observation(NOISY[0], operator, tp.noise.White(10)), device="cuda")
        waits.append(gpu.waits)
    assert 0 < waits[1] <= waits[0]


def test_chunks_count_cached_memory_and_ignore_small_changes():
    def sizes(**memory):
        with PretendGPU(**memory) as gpu:
            return [part.stop - part.start for part in chunks.chunks(10**6, 100, gpu.device)]

    assert sizes(free=2**20, cached=2**30) == sizes(free=2**30) == sizes(free=2**30 + 10**8)
    assert sizes(free=2**20)[0] < sizes(free=2**30)[0]


def test_ordered_sums_match_torchs_own():
    values, index = randn(37, 5), torch.randint(9, (37,), generator=torch.Generator())
    with PretendGPU() as gpu:
        there = values.to(gpu.device)
        running = devices.running_sum(there).cpu()
        added = devices.add_at(there.new_zeros(5, 9), index.to(gpu.device), there.T, 1).cpu()
    torch.testing.assert_close(running, values.cumsum(0))
    torch.testing.assert_close(added, torch.zeros(5, 9).index_add_(1, index, values.T))


def test_samples_do_not_depend_on_the_free_memory():
    pixels = torch.arange(300)[:, None] + torch.arange(4)
    draws = []
    for free in (2**30, 2**14):
        with PretendGPU(free=free) as gpu:
            mean = randn(300, 4).to(gpu.device)
            joint = tp.fuse_gaussians(mean, torch.eye(4) + 0.5, pixels, (303,))
            draws.append(joint.sample(5, seed=0).cpu())
    torch.testing.assert_close(*draws)


def test_patch_models_take_lists_beside_tensors_on_the_device():
    with PretendGPU() as gpu:
        ones = torch.ones(2).to(gpu.device)
        box = fuse(UniformPatch([0, 1], [0, 0], 4 * ones), UniformPatch([1, 2], ones, [9, 9]))
        models = [GaussianPatch([0, 1], level * ones, [[1, 0], [0, 1]]) for level in (0, 10)]
        average = average_models(models, [9, 9], 1.0, [1, 1])
        assert (box.low.device, average.weights.device) == (gpu.device, gpu.device)
        assert (box.low.tolist(), average.weights.round().tolist()) == ([0, 1, 1], [0, 1])


def test_zarr_streaming_computes_on_the_device(cli, monkeypatch):
    import dask

    zarr.create_array("in.zarr", data=NOISY[0].numpy())
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with PretendGPU() as gpu, dask.config.set(scheduler="synchronous"):
        status, _, error = cli("denoise", "in.zarr", "-o", "out.zarr", "--sigma", 10, "device=cuda")
    assert (status, gpu.waits > 0) == (0, True), error
    assert rms(zarr.open_array("out.zarr")[:], CLEAN[0]) < 8


def test_a_factor_that_failed_is_nan_and_the_others_are_kept():
    factors = devices.cholesky(torch.stack([4 * torch.eye(3), torch.eye(3) - 0.5]))
    assert torch.equal(factors[0], 2 * torch.eye(3))
    assert factors[1].isnan().all()
