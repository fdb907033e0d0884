import os
import signal
import threading

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import torchpatch as tp
from tests.pictures import noisy, photo, rand, rms

CLEAN = photo(170, 170, 3)
NOISY = noisy(CLEAN).numpy()


def refuse(*_, **__):
    raise AssertionError("something was computed")


def test_is_lazy_and_has_no_seams():
    with dask.config.set(scheduler=refuse):
        lazy = tp.denoise(da.from_array(NOISY, (1, 50, 128)), quality="fast")
    tiled, whole = lazy.compute(), tp.denoise(NOISY, quality="fast")
    assert (tiled.shape, tiled.dtype) == (lazy.shape, lazy.dtype) == (whole.shape, whole.dtype)
    assert rms(tiled, CLEAN) == pytest.approx(rms(whole, CLEAN), rel=0.01)
    seam = (..., slice(126, 130))
    assert rms(tiled[seam], CLEAN[seam]) < 1.05 * rms(whole[seam], CLEAN[seam])


@pytest.mark.parametrize(
    "door",
    [
        lambda y: tp.upscale(y, sigma=20, quality="fast"),
        lambda y: tp.demosaic(y, sigma=20, quality="fast"),
        lambda y: tp.deblur(y, np.ones((1, 3)), 20, quality="fast"),
        lambda y: tp.inpaint(y, rand(40, 170) < 0.4, 20, quality="fast"),
        lambda y: tp.restore(tp.Observation(y), quality="fast").variance ** 0.5,
    ],
)
def test_front_doors(door):
    y = NOISY[0, :40]
    lazy, whole = door(da.from_array(y, 64)), door(y)
    assert lazy.shape == lazy.compute().shape == whole.shape
    assert rms(lazy.compute(), whole) < 2.5


def test_a_circular_blur_cannot_be_tiled():
    with pytest.raises(ValueError, match=r"call .compute\(\) first"):
        tp.deblur(da.from_array(NOISY), np.ones((3, 3)), boundary="circular")


def test_zarr_to_zarr_on_a_cluster_that_loses_a_worker(cli):
    frames = np.stack([noisy(CLEAN[0], seed=seed).numpy() for seed in range(8)])
    zarr.create_array("in.zarr", data=frames, chunks=(1, 128, 128), attributes={"unit": "nm"})
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        processes, killed, done = client.run(os.getpid), [], threading.Event()

        def kill_a_busy_worker():
            while not done.wait(0.05):
                if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                    os.kill(processes[busy[0]], signal.SIGKILL)
                    return killed.append(busy[0])

        threading.Thread(target=kill_a_busy_worker).start()
        status, _, error = cli(
            "denoise",
            "in.zarr",
            "-o",
            "out.zarr",
            "--sigma",
            20,
            "--quality",
            "fast",
            "--scheduler",
            cluster.scheduler_address,
        )
        done.set()
    assert (status, len(killed)) == (0, 1), error
    result = zarr.open_array("out.zarr")
    assert (result.chunks, result.attrs["unit"]) == ((1, 128, 128), "nm")
    assert max(rms(frame, CLEAN[0]) for frame in result[:]) < 10


def test_zarr_volume_with_uncertainty(cli):
    zarr.create_array("in.zarr", data=np.tile(NOISY[:1, :40, :60], (12, 1, 1)), chunks=(6, 20, 60))
    options = ["--ndim", 3, "--quality", "fast", "--sigma", 20, "--uncertainty", "std.zarr"]
    assert cli("denoise", "in.zarr", "-o", "out.zarr", *options)[0] == 0
    assert zarr.open_array("std.zarr")[:].min() > 0
    mixed = cli("denoise", "in.zarr", "-o", "out.tif", "--scheduler", "unused")
    assert "every output must have the input's format" in mixed[2]
