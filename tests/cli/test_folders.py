"""Many files: what they cost, how a folder is named, and going on past a lack of memory."""

import cProfile
import ntpath
import pstats
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

from torchpatch.aggregation.restoration import Restoration
from torchpatch.cli import paths, scheduling, series, streaming
from torchpatch.cli.arguments import parse
from torchpatch.cli.memory import plain_memory_errors


def pictures(folder, count):
    Path(folder).mkdir()
    for index in range(count):
        np.save(f"{folder}/{index}.npy", np.full((8 + (index == 1), 8), index, np.float32))


def restoring(monkeypatch, hook=lambda pixels: None):
    """Replace each restoration by a copy, after a call of `hook`."""

    def copy(task, *_):
        pixels = task.measurement.template.batch(2)
        hook(pixels)
        return Restoration(torch.from_numpy(pixels))

    monkeypatch.setattr(series.SeriesTask, "run", copy)


def denoise(cli, *words):
    return cli("denoise", *words, "--sigma", 1, "--quiet")


def test_each_further_file_to_overwrite_takes_as_many_calls(cli, monkeypatch):
    @contextmanager
    def on_this_thread(task):
        task()
        yield

    def calls(count):
        pictures(f"in{count}", count)
        pictures(f"out{count}", count)
        with cProfile.Profile() as profile:
            assert denoise(cli, f"in{count}", "-o", f"out{count}", "--overwrite")[0] == 0
        return pstats.Stats(profile).total_calls

    restoring(monkeypatch)
    monkeypatch.setattr(scheduling, "meanwhile", on_this_thread)
    _imports, few, more, most = map(calls, (3, 10, 40, 70))
    # One call for each pair of files would add 900 to the second step, at the least.
    assert abs((most - more) - (more - few)) < 600


def test_a_file_that_another_run_wrote_during_the_work_is_kept(cli, monkeypatch):
    def racing(file, array, **options):
        save(file, array, **options)
        Path("out.npy").write_text("theirs")

    pictures("in", 1)
    save = np.save
    restoring(monkeypatch)
    monkeypatch.setattr(np, "save", racing)
    status, _, said = denoise(cli, "in/0.npy", "-o", "out.npy")
    assert status == 1 and "out.npy appeared during this run" in said
    assert Path("out.npy").read_text() == "theirs"


def test_a_store_that_another_run_wrote_during_the_streaming_is_kept(cli, monkeypatch):
    def racing(*arguments, **options):
        zarr.save_array("out.zarr", np.arange(3))
        return fill(*arguments, **options)

    zarr, fill = pytest.importorskip("zarr"), streaming.fill
    zarr.save_array("in.zarr", np.random.default_rng(0).normal(size=(16, 16)))
    monkeypatch.setattr(streaming, "fill", racing)
    status, _, said = denoise(cli, "in.zarr", "-o", "out.zarr", "--quality", "fast")
    assert status == 1 and "out.zarr appeared during this run" in said
    assert zarr.load("out.zarr").tolist() == [0, 1, 2]
    assert sorted(path.name for path in Path().iterdir()) == ["in.zarr", "out.zarr"]


def test_a_folder_goes_on_past_a_file_that_does_not_fit_in_memory(cli, monkeypatch):
    pictures("in", 3)
    restoring(monkeypatch, lambda pixels: torch.empty(2**58 * int(pixels.max() == 1)))
    status, _, said = denoise(cli, "in", "-o", "out")
    assert status == 1 and sorted(p.name for p in Path("out").iterdir()) == ["0.npy", "2.npy"]
    line = f"torchpatch: {Path('in/1.npy')}: out of memory: a step needed {2**30:,}.00 GiB more"
    assert said.splitlines()[0] == line and len(said.splitlines()) == 2
    assert denoise(cli, "in/1.npy", "-o", "one.npy")[::2] == (1, f"{line}\n")


def raising(error):
    def fail():
        raise error

    return fail


@pytest.mark.parametrize(
    ("fail", "message"),
    [
        (lambda: torch.empty(2**40, 2**40), "^out of memory$"),
        (lambda: np.empty(2**60, np.uint8), "^out of memory: a step needed 1.00 EiB more$"),
        (lambda: bytearray(2**60), "^out of memory$"),
        (
            raising(torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB. GPU")),
            "^out of memory on the GPU: a step needed 2.00 GiB more. Try device=cpu$",
        ),
        (raising(RuntimeError("MPS backend out of memory (MPS allocated: 9 GB")), "on the GPU"),
    ],
)
def test_each_librarys_lack_of_memory_is_said_once(fail, message):
    with pytest.raises(MemoryError, match=message), plain_memory_errors(), plain_memory_errors():
        fail()


def test_another_runtime_error_keeps_its_traceback():
    with pytest.raises(RuntimeError, match="must match"), plain_memory_errors():
        torch.ones(2) + torch.ones(3)


@pytest.mark.parametrize("output", ["clean\\", "clean/"])
def test_either_separator_names_a_folder_on_windows(cli, monkeypatch, output):
    pictures("in", 1)
    monkeypatch.setattr(paths, "os", ntpath)
    [job] = paths.plan_jobs(parse(["denoise", "in/0.npy", "-o", output]))
    assert job.output == Path(output, "0.npy")


def test_sidecars_in_a_folder_are_no_pictures_and_are_not_called_skipped(cli):
    Path("in").mkdir()
    for name in ("a.tif", "a.tif.ovr"):
        tifffile.imwrite(f"in/{name}", np.arange(400, dtype="u2").reshape(20, 20))
    Path("in/a.tfw").write_text("1\n0\n0\n-1\n10\n20\n")
    status, _, error = cli("denoise", "in", "-o", "out/", "--sigma", 1)
    assert (status, sorted(path.name for path in Path("out").iterdir())) == (0, ["a.tfw", "a.tif"])
    assert "skipped" not in error
