"""The recipes repeat, resume, learn, and write only to their output folder."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from safetensors.torch import load_file

import torchpatch as tp
from torchpatch.experiments.configuration import CONF
from torchpatch.methods.progressive.constants import FITTED, ScheduleConstants, shipped
from torchpatch.methods.progressive.refinement import Refinement
from torchpatch.training import loop
from torchpatch.training.__main__ import main, run
from torchpatch.training.recipes import denoising, noise_network, splitting, trials, variance
from torchpatch.training.recipes.refinement import untrained
from torchpatch.training.simulation import cameras, observations
from torchpatch.training.simulation.scenes import photographs

PACKAGE = Path(tp.__file__).parent
REFINEMENT = "shots=2 steps=2 batch=1 side=32"
TINY = {
    "denoising": "names=[fast] steps=2 side=32 crop=24",
    "multiscale": "names=[scales-fast] steps=1 crop=24",
    "splitting": "names=[blur] crops=1 side=16 evaluations=20",
    "variance": "names=[fast] crops=2 side=32 steps=5",
    "noise-network": "shots=2 steps=2 batch=2",
    "refinement-small": REFINEMENT,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pictures")
    for name in ("astronaut", "coffee"):
        Image.fromarray(getattr(skimage.data, name)()).reduce(3).save(folder / f"{name}.png")
    return folder


@pytest.fixture(scope="module")
def photos(folder):
    return photographs(folder)


def overrides(recipe, folder, output, settings=None):
    own = [f"recipe.{word}" for word in (settings or TINY[recipe]).split()]
    return [f"recipe={recipe}", f"pictures=['{folder}']", f"output='{output}'", *own]


def fitted_files():
    files = [*PACKAGE.rglob("*.json"), *PACKAGE.rglob("*.safetensors"), *PACKAGE.rglob("*.pt")]
    return {file: file.stat().st_mtime_ns for file in files}


@pytest.mark.parametrize("recipe", TINY)
def test_a_seed_gives_the_same_bytes_and_another_gives_others(recipe, folder, tmp_path):
    before, state = fitted_files(), torch.get_rng_state()
    first, again, other = (
        run([*overrides(recipe, folder, tmp_path / name), f"seed={seed}"])
        for name, seed in (("first", 0), ("again", 0), ("other", 1))
    )
    assert first.read_bytes() == again.read_bytes() != other.read_bytes()
    assert fitted_files() == before and torch.equal(torch.get_rng_state(), state)
    if first.suffix == ".json":  # It is whole, and only the named schedule has changed.
        ours, theirs = (json.loads(path.read_text()) for path in (first, FITTED))
        (changed,) = (name for name in theirs if ours[name] != theirs[name])
        assert f"[{changed}]" in TINY[recipe]
        shapes = [
            {k: t.shape for k, t in c.named_buffers()}
            for c in (ScheduleConstants(first), shipped())
        ]
        assert shapes[0] == shapes[1]


@pytest.mark.parametrize("size", ["medium", "large"])
def test_the_other_sizes_run_and_go_on_from_a_file(size, folder, tmp_path):
    settings = "shots=2 steps=1 batch=1 side=32"
    first = run(overrides(f"refinement-{size}", folder, tmp_path / "first", settings))
    Refinement(size).load_state_dict(load_file(first))
    later = overrides(f"refinement-{size}", folder, tmp_path / "later", settings)
    weights = [
        load_file(path)["enter.weight"]
        for path in (first, run([*later, "seed=1", f"start='{first}'"]))
    ]
    torch.testing.assert_close(*weights, atol=1e-3, rtol=0)


def test_a_stopped_run_goes_on_to_the_same_result(folder, tmp_path, monkeypatch):
    settings, calls, simulated = "names=[fast] steps=4 side=32 crop=24", [], denoising.simulated
    whole = run(overrides("denoising", folder, tmp_path / "whole", settings))

    def stopping(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return simulated(*arguments)

    monkeypatch.setattr(loop, "SECONDS_APART", 0.0)
    monkeypatch.setattr(denoising, "simulated", stopping)
    stopped = overrides("denoising", folder, tmp_path / "stopped", settings)
    assert main(stopped) == 130 and not (tmp_path / "stopped/schedules.json").exists()
    assert run(stopped).read_bytes() == whole.read_bytes() and len(calls) == 5
    with pytest.raises(ValueError, match="other data or settings"):
        run([*stopped, "seed=1"])


def test_a_schedule_starts_from_plain_values_or_from_a_file(folder, tmp_path):
    def table(*more):
        own = overrides("denoising", folder, tmp_path / str(len(more)))
        return ScheduleConstants(run([*own, *more])).fast_0

    torch.testing.assert_close(table(), denoising.first_tables("fast")[0], atol=0.01, rtol=0)
    torch.testing.assert_close(table(f"start='{FITTED}'"), shipped().fast_0, atol=0.01, rtol=0)


@pytest.mark.parametrize("name", [*trials.DENOISING, *trials.MULTISCALE])
def test_first_tables_have_the_shipped_shapes(name):
    for index, table in enumerate(denoising.first_tables(name)):
        assert table.shape == shipped().table(name, table, index).shape


def test_descent_improves_a_schedule_on_other_crops(folder, photos, tmp_path):
    path = run(
        overrides("denoising", folder, tmp_path, "names=[fast] steps=25 rate=0.1 side=32 crop=24")
    )
    fitted, first = ScheduleConstants(path), ScheduleConstants()
    (first.fast_0,) = denoising.first_tables("fast")
    unseen = [trials.simulated("fast", photos, np.random.default_rng(n), 48) for n in range(6)]
    after, before = (
        sum(denoising.log_error("fast", t, c) for t in unseen) / 6 for c in (fitted, first)
    )
    assert after < before - 0.02


def test_the_search_improves_on_its_first_values(folder, photos, tmp_path):
    path = run(
        overrides("splitting", folder, tmp_path, "names=[blur] crops=1 side=24 evaluations=8")
    )
    own = [trials.simulated("blur", photos, np.random.default_rng([0, 1, 0]), 24)]
    found, first = ScheduleConstants(path).blur_0.exp(), torch.tensor(splitting.FIRST_UNDER_BLUR)
    assert splitting.psnr("blur", own, found) > splitting.psnr("blur", own, first) + 0.01


def test_the_noise_network_learns(photos):
    data = noise_network.examples(photos, 0, range(2))
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        network = noise_network.NoiseNetwork()

    def error():
        batch = {key: one.float() for key, one in data.items()}
        return noise_network.error(network(batch["features"]), batch).item()

    before = error()
    noise_network.train(network, data, loop.Plan(12, warm_up=1), 0.02, 2)
    assert error() < 0.7 * before


def test_the_regression_finds_a_known_variance():
    rng = np.random.default_rng(0)
    features = torch.cat([observations.randn(rng, 8000, 5), torch.ones(8000, 1)], 1)
    true = torch.tensor([[0.8, 0.3, 0, 0, 0, -1.0], [0, 0, -0.4, 0, 1.2, -2.0]])
    wanted = (features @ true.T).exp().sum(1)
    errors = wanted * observations.randn(rng, 8000).square()
    weights = variance.regressed(features, errors, loop.Plan(300))
    assert ((features @ weights.T).exp().sum(1) / wanted).log().abs().mean() < 0.08
    assert variance.coverage(features, errors, weights) == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("name", [name for name in trials.NAMES if name != "best-colour"])
def test_each_schedule_has_trials_that_it_solves(name, photos, monkeypatch):
    monkeypatch.setattr(trials, "SHOT_SIDE", 96)
    rng = np.random.default_rng(1)
    trial = trials.simulated(name, photos, rng, 32, refined=True)
    assert trials.schedule_of(name, trial.problem).name == name
    features, squares = variance.solved(name, trial, shipped(), rng)
    weights = shipped().table(name, features, "variance")
    assert variance.coverage(features, squares, weights) > 0.6  # A wrong truth would be far off.


def test_the_calibrated_error_is_that_of_the_refined_result(photos, monkeypatch):
    best, network = tp.ProgressiveBayes("best", check=False), untrained("large", 0)
    network.fine.weight.data.fill_(0.01)  # It then corrects much, whatever the shipped one does.
    best.refinements["large"] = network.requires_grad_(False)
    monkeypatch.setattr(variance, "default_method", lambda _: best)
    (seen,), clean = observations.grey(photos, np.random.default_rng(0), 32)
    trial = trials.simulated(
        "best-refined", photos, rng := np.random.default_rng(0), 32, refined=True
    )
    _, squares = variance.solved("best-refined", trial, shipped(), rng)
    refined, plain = (
        ((method(seen.data, seen.noise) - clean) / seen.noise.sigma).square().flatten()
        for method in (best, tp.ProgressiveBayes("best", refine=False, check=False))
    )
    assert (squares - refined).norm() < 0.1 * (squares - plain).norm()


def test_the_camera_darkens_the_dark_tones_and_lifts_black():
    """Jensen's inequality: the tone curve is concave, and clipping at black is convex."""

    def shift(tone, seed):
        scene = np.full((48, 48, 3), tone, np.float32)
        noisy, truth = cameras.developed(scene, np.random.default_rng(seed), 0.04, 1.0)
        return 255 * (noisy - truth).mean()

    black, dark, bright = ([shift(tone, seed) for seed in range(12)] for tone in (0, 0.1, 0.6))
    assert np.mean(black) > 1 and max(dark) < 0 and np.mean(dark) < -1
    assert abs(np.mean(bright)) < 0.5


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("recipe=varience", "did you mean 'variance'"),
        ("recipe.names=[quick]", "names must be among"),
        ("recipe.crops=0", "recipe.crops must be above 0"),
        ("pictures=[nowhere]", "nowhere is not a folder of PNG files"),
        ("start=nothing.json", "is not a file"),
        (f"start='{CONF}/recipes.yaml'", "is not a file of schedules"),
        (f"output='{FITTED.parent}'", "lies in the package"),
    ],
    ids=range(7),
)
def test_bad_settings_get_one_line(override, message, folder, tmp_path, capsys):
    assert main([*overrides("variance", folder, tmp_path), override]) == 1
    assert message in capsys.readouterr().err and not any(tmp_path.iterdir())


def test_what_is_missing_is_named(folder, tmp_path, capsys, monkeypatch):
    assert main(["recipe=variance"]) == 1
    assert "give output= and pictures=" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "cv2", None)
    monkeypatch.delitem(sys.modules, "torchpatch.training.simulation")
    assert main(overrides("variance", folder, tmp_path)) == 1
    assert "pip install '.[recipes]'" in capsys.readouterr().err
