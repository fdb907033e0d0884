"""A folder's files, which are read and written beside the computation."""

import errno
import logging
import signal
import subprocess
import sys
import threading
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest

from tests.pictures import noisy, photo
from torchpatch import io
from torchpatch.cli import scheduling, series
from torchpatch.cli.restore import configured

WORDS = ("denoise", "in", "-o", "out", "--sigma", "20", "--quality", "fast")
SAVE = np.save


@pytest.fixture
def events(cli, monkeypatch):
    """Make five files, each known by its height, and record what happens to them."""
    Path("in").mkdir()
    for index in range(5):
        SAVE(f"in/{index}.npy", noisy(photo(20 + index, 20))[0].numpy())
    seen, read_all, run = Events(), io.read_all, series.restore_measured

    def reading(path, max_pixels):
        content = read_all(path, max_pixels)
        seen.add("read", int(path.stem))
        return content

    def computing(measurement, *more, **options):
        seen.add("compute", measurement.template.pixels.shape[0] - 20)
        return run(measurement, *more, **options)

    def writing(file, array, **options):
        SAVE(file, array, **options)
        seen.add("write", len(array) - 20)

    monkeypatch.setattr(io, "read_all", reading)
    monkeypatch.setattr(series, "restore_measured", computing)
    monkeypatch.setattr(np, "save", writing)
    return seen


class Events:
    def __init__(self):
        self.order, self.hooks, self.changed = [], {}, threading.Condition()

    def add(self, step, index):
        logging.getLogger("torchpatch").info("%s %d", step, index)
        with self.changed:
            self.order.append((step, index))
            self.changed.notify_all()
        self.hooks.get((step, index), lambda: None)()

    def wait(self, *event):
        with self.changed:
            assert self.changed.wait_for(lambda: event in self.order, 60)


def outputs():
    return sorted(path.name for path in Path("out").iterdir())


def test_notes_and_errors_stay_with_their_file(cli, events):
    def fill_the_disk():
        events.wait("compute", 2)
        raise OSError(errno.ENOSPC, "No space left")

    Path("in/4.npy").write_text("hello")
    events.hooks = {("write", 1): fill_the_disk, ("compute", 2): lambda: events.wait("read", 3)}
    status, _, notes = cli(*WORDS)
    expected = ["in: if these files are the frames of a sequence"]
    for n in range(4):
        last = "torchpatch: in/1.npy: cannot write" if n == 1 else f"in/{n}.npy -> out/{n}.npy"
        expected += [f"read {n}", f"compute {n}", "Checked", f"write {n}", last]
    expected += ["torchpatch: in/4.npy: not a", "torchpatch: 2 of 5 files failed: in/1.npy, in/4"]
    lines = [line for line in notes.splitlines() if not line.startswith("Compiling")]
    assert [line[: len(start)] for line, start in zip(lines, expected, strict=True)] == expected
    assert (status, outputs()) == (1, ["0.npy", "2.npy", "3.npy"])
    assert events.order.index(("write", 1)) < events.order.index(("read", 3))  # Three at most.
    cli("denoise", "in/2.npy", "-o", "alone.npy", *WORDS[4:])
    assert np.array_equal(np.load("alone.npy"), np.load("out/2.npy"))


def test_ctrl_c_lets_the_file_that_is_being_written_get_whole(cli, events):
    def interrupt():
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            events.add("interrupted", 2)

    events.hooks = {("write", 1): lambda: events.wait("interrupted", 2), ("compute", 2): interrupt}
    assert (cli(*WORDS)[0], outputs()) == (130, ["0.npy", "1.npy"])
    assert np.load("out/1.npy").shape == (21, 20)


def test_large_files_are_in_memory_one_at_a_time(cli, events, monkeypatch):
    monkeypatch.setattr(scheduling, "WAITING_PIXELS", 100)
    assert cli(*WORDS)[0] == 0
    assert events.order == [(step, n) for n in range(5) for step in ("read", "compute", "write")]


def test_the_defaults_are_those_of_the_configuration():
    def state(settings):
        method, device = configured(Namespace(settings=settings))
        return type(method), vars(method) | {"_modules": repr(method)}, device

    assert state([]) == state(["device=auto"])


def test_a_plain_job_loads_no_library_that_it_does_not_need():
    code = "import sys, argparse, torchpatch.cli.restore as restore;"
    code += "restore.configured(argparse.Namespace(settings=[]));"
    code += "assert not {'hydra', 'rich', 'scipy', 'kornia', 'dask'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
