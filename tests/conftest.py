from pathlib import Path

import pytest
import torch

from tests.pretend_gpu import PretendGPU
from torchpatch.cli.main import main
from torchpatch.engine import restorer

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture
def device(request):
    name = request.config.getoption("--device")
    if name.startswith("pretend-"):
        with PretendGPU(name.removeprefix("pretend-")) as gpu:
            yield gpu.device
    else:
        yield torch.device(name)


@pytest.fixture
def computing_on_device(device, monkeypatch):
    """Make `--device` the default of every restoration, wherever its data is."""
    usable = restorer.usable
    monkeypatch.setattr(restorer, "usable", lambda given: usable(given) or device)


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the outside data in ../shared")
    return SHARED


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in a fresh folder, and return its status, output and error text."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
