"""Publishing: beside another run, on a full disk, and under signals."""

import errno
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

from torchpatch import io
from torchpatch.io.outputs import Inputs
from torchpatch.io.registry import all_formats

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["hard links", "no hard links"])
def disk(request, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    if request.param == "no hard links":
        monkeypatch.setattr(os, "link", refuse)


def file(text):
    return lambda path: path.write_text(text)


def store(text, document=".zarray"):
    def write(path):
        path.mkdir()
        (path / document).write_text(text)

    return write


def everything():
    return {p.as_posix(): p.is_file() and p.read_text() for p in Path().rglob("*")}


@pytest.mark.parametrize("ours", [file, store])
@pytest.mark.parametrize("theirs", [file, store])
def test_an_output_that_appeared_meanwhile_is_kept_and_none_is_published(disk, ours, theirs):
    theirs("theirs")(Path("expected"))
    expected = {name.replace("expected", "out"): text for name, text in everything().items()}
    with pytest.raises(io.FileError, match="out appeared during this run"):  # noqa: SIM117
        with io.Outputs(overwrite=False) as outputs:
            outputs.add(Path("out"), ours("ours"))
            outputs.add(Path("new/uncertainty"), ours("ours"))
            Path("expected").rename("out")
    assert everything() == expected


@pytest.mark.parametrize("kind", [file, store])
def test_of_runs_that_publish_at_the_same_moment_one_wins(disk, kind):
    barrier, winners = threading.Barrier(4), []

    def run(name):
        with suppress(io.FileError):
            with io.Outputs(overwrite=False) as outputs:
                outputs.add(Path("out"), kind(name))
                outputs.add(Path("uncertainty"), kind(name))
                barrier.wait(60)
            winners.append(name)

    threads = [threading.Thread(target=run, args=name) for name in "abcd"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(winners) == 1
    assert list(filter(None, everything().values())) == winners * 2


@pytest.mark.parametrize("old", [file, store])
@pytest.mark.parametrize("new", [file, store])
def test_overwriting_replaces_all_outputs_or_none_and_never_a_group(disk, old, new):
    old("old")(Path("uncertainty"))
    before = everything()
    with pytest.raises(io.FileError, match="Zarr group"), io.Outputs(overwrite=True) as outputs:
        outputs.add(Path("out"), new("new"))
        outputs.add(Path("uncertainty"), new("new"))
        store("theirs", ".zgroup")(Path("out"))
    assert everything() == before | {"out": False, "out/.zgroup": "theirs"}
    with io.Outputs(overwrite=True) as outputs:
        outputs.add(Path("uncertainty"), new("new"))
    assert sorted(filter(None, everything().values())) == ["new", "theirs"]


@posix
def test_an_input_is_known_under_any_name():
    Path("in").mkdir()
    Path("in/a").touch()
    os.link("in/a", "hard")
    Path("soft").symlink_to("in/a")
    Path("other").touch()
    inputs = Inputs([Path("absent")], Inputs([Path("in/a")]))
    Path("absent").touch()
    for name in "in/a", "in/../in/a", "hard", "soft", "in", "absent":
        with pytest.raises(io.FileError, match="is an input"):
            io.check_output(Path(name), True, inputs)
    io.check_output(Path("other"), True, inputs)


@contextmanager
def room_for(size):
    """Make writing fail past this size in any file, as it does on a full disk."""
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@posix
@pytest.mark.parametrize(
    "suffix", [k.suffixes[0] for k in all_formats() if k.plan and k.name != "camera raw"]
)
def test_no_format_publishes_a_file_that_did_not_fit(suffix):
    picture = io.Picture(np.random.default_rng(0).integers(0, 256, (70, 90, 1), np.uint8))

    def publish(folder):
        path = Path(folder, f"out{suffix}")
        with io.Outputs(overwrite=False) as outputs:
            for name, write in io.plan(io.Content((picture,)), path).files.items():
                outputs.add(name, write)

    publish("whole")
    size = max(path.stat().st_size for path in Path("whole").rglob("*") if path.is_file())
    for room in size - 20, size - 50, size // 2:
        with pytest.raises(io.FileError, match="File too large"), room_for(room):
            publish("cut")
        assert [path.name for path in Path().iterdir()] == ["whole"]


@posix
def test_a_writer_that_ignores_a_full_disk_is_found_out():
    def careless(path):
        with suppress(OSError):
            path.write_bytes(bytes(1050))

    with pytest.raises(io.FileError, match="File too large"):  # noqa: SIM117
        with room_for(1000), io.Outputs(overwrite=False) as outputs:
            outputs.add(Path("out"), careless)
    assert not everything()


def test_a_signal_cannot_part_the_outputs(monkeypatch):
    link = os.link
    monkeypatch.setattr(os, "link", lambda *a: (link(*a), signal.raise_signal(signal.SIGINT)))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), io.Outputs(overwrite=False) as outputs:
            outputs.add(Path("a"), file("a"))
            outputs.add(Path("b"), file("b"))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert everything() == {"a": "a", "b": "b"}


LATE_CHUNK = """
import signal, sys, threading, types
from pathlib import Path
from torchpatch import io
from torchpatch.cli.main import main

def late(folder):
    threading.main_thread().join()
    (folder / "c").mkdir(parents=True)

def write(folder):
    folder.mkdir()
    try:
        signal.raise_signal(number)
    except KeyboardInterrupt:
        threading.Thread(target=late, args=[folder]).start()
        raise

def run(_):
    with io.Outputs(overwrite=False) as outputs:
        outputs.add(Path("new/out.zarr"), write)
    return 0

number = getattr(signal, sys.argv[1])
signal.signal(number, getattr(signal, sys.argv[2]))
sys.modules["torchpatch.cli.demo"] = types.SimpleNamespace(run=run)
sys.exit(main(["demo"]))
"""


@posix
@pytest.mark.parametrize(
    ("name", "inherited", "status", "left"),
    [
        ("SIGHUP", "SIG_DFL", 130, []),
        ("SIGTERM", "SIG_DFL", 130, []),
        ("SIGHUP", "SIG_IGN", 0, ["new/out.zarr"]),
    ],
)
def test_a_signal_leaves_nothing_though_a_thread_writes_on(name, inherited, status, left):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, "-c", LATE_CHUNK, name, inherited]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == status, done.stderr
    assert sorted(everything()) == ["new"] * bool(left) + left
