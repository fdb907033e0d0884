"""The plugin in the real viewer, and how napari finds it."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def display():
    if not shutil.which("Xvfb") or not find_spec("napari"):
        pytest.skip("needs Xvfb and napari")
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1000x700x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield f":{int(server.stdout.readline())}"
        finally:
            server.terminate()


def test_a_session_in_the_viewer(display, tmp_path):
    own = {"DISPLAY": display, "QT_QPA_PLATFORM": "xcb", "PYTHONPATH": str(ROOT)}
    own |= {"XDG_CONFIG_HOME": str(tmp_path), "NAPARI_CONFIG": str(tmp_path / "settings.yaml")}
    command = [sys.executable, Path(__file__).with_name("session.py")]
    done = subprocess.run(
        command, env=os.environ | own, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    seen = json.loads(done.stdout.splitlines()[-1])

    assert not seen["torch at the start"]
    assert seen["without a layer"].startswith("Error: there is no image layer")
    # Without noise a preview is the data itself, so in its right place it cannot be seen.
    assert seen["preview shape"][0] == 1 and 2 < seen["preview shape"][1] < 96
    assert seen["screen contrast"] > 20 and seen["screen change"] < 0.2
    assert seen["images offered"] == ["a"]
    assert seen["cancelled"].endswith("Cancelled")
    assert seen["after cancelling"] == ["a", "a denoised preview"]
    assert "[0] Estimated noise" in seen["notes"] and seen["bar"] == 100
    assert seen["after running"] == ["a", "a denoised", "a denoised uncertainty"]
    assert seen["error"] < 8  # The noise is 15.
    assert seen["off the blend"] < 1e-3 and not seen["solving for the slider"]
    assert seen["back at full strength"]
    assert "Error" in seen["another method in time"] and "NLBayes" in seen["another method in time"]
    assert "press New mask" in seen["without a mask"]
    assert seen["before painting on"] == "a inpainted preview"
    assert seen["after painting on"] == "a mask"
    assert seen["in time"].startswith("One sequence of 2 planes") and "Done" in seen["in time"]
    assert seen["filled what was painted"]
    assert seen["closed"].endswith("Cancelled")


def test_the_entry_point_names_a_valid_manifest():
    npe2 = pytest.importorskip("npe2")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    package, name = project["entry-points"]["napari.manifest"]["torchpatch"].split(":")
    manifest = npe2.PluginManifest.from_file(files(package) / name)
    assert manifest.name == project["name"]
    assert [widget.display_name for widget in manifest.contributions.widgets] == ["Restore"]


def test_the_wheel_holds_the_manifest(tmp_path):
    builders = pytest.importorskip("hatchling.builders.wheel")
    (built,) = builders.WheelBuilder(str(ROOT)).build(
        directory=str(tmp_path), versions=["standard"]
    )
    with zipfile.ZipFile(built) as wheel:
        assert "torchpatch/napari/napari.yaml" in wheel.namelist()
        (points,) = (name for name in wheel.namelist() if name.endswith("entry_points.txt"))
        entry = b"[napari.manifest]\ntorchpatch = torchpatch.napari:napari.yaml"
        assert entry in wheel.read(points)


def test_the_library_does_not_import_the_viewer():
    code = "import sys, torchpatch; print({'napari', 'qtpy'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT) == "set()\n"
