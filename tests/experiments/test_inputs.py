"""A run's scores belong to the content of its files, on a known scale."""

from pathlib import Path

import numpy as np
import pytest

from tests.pictures import photo
from torchpatch.experiments import runner
from torchpatch.experiments.records import Record

CLEAN = photo(32, 32)[0].numpy()


def psnr(cli, output, *words):
    status, _, notes = cli("run", "method.quality=fast", f"output={output}", *words)
    assert status == 0
    (path,) = Path(output).rglob("result.json")
    return Record.load(path.parent).mean("psnr"), notes


def test_scores_follow_the_kernel_files_content(cli, monkeypatch):
    words = ("task=deblur", "task.kernel=k.txt", "data.crop=32", "data.pictures=[camera]")
    np.savetxt("k.txt", np.outer([1, 20, 1], [1, 20, 1]))
    mild, _ = psnr(cli, "runs", *words)
    np.savetxt("k.txt", np.ones((5, 5)))
    strong, _ = psnr(cli, "runs", *words)
    assert strong == pytest.approx(psnr(cli, "fresh", *words)[0])
    assert strong < mild - 1
    monkeypatch.setattr(runner, "_score", None)  # The same content is not scored again.
    assert psnr(cli, "runs", *words)[0] == strong


def test_floats_are_scaled_or_their_range_is_named(cli):
    found = {}
    for name, factor in {"bytes": 1, "unit": 1 / 255, "counts": 40}.items():
        Path(name).mkdir()
        np.save(f"{name}/a.npy", CLEAN * factor)
        found[name] = psnr(cli, f"runs-{name}", f"data.root={name}")
    assert found["unit"][0] == pytest.approx(found["bytes"][0], abs=0.05)
    assert "scaled to 0 to 255" in found["unit"][1]
    assert "are for 0 to 255" in found["counts"][1]
    assert "255" not in found["bytes"][1]
