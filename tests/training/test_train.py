"""`tp.train`, from the user's side. The gains are of kinds that no shipped network has."""

import copy
import logging
import pickle
import random

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

import torchpatch as tp
from tests.pictures import grainy, noisy, photo, randn, rms
from tests.pretend_gpu import PretendGPU
from torchpatch.training import adaptation, dataset

CLEAN = photo(160, 160)
TOP, LOW = CLEAN[:, :64, :96], CLEAN[:, 96:, :64]
OFFSET = 5.0  # This camera is too dark by a quarter of its sigma.
FAST = {"quality": "fast", "sigma": 20}


@pytest.fixture(autouse=True, scope="module")
def small_steps():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"BATCH": 2, "SIDE": 48, "WARM_UP": 2, "RATE": 1e-3}.items():
            patch.setattr(adaptation, name, value)
        yield


def on_pairs(steps, **options):
    return tp.train([noisy(TOP) - OFFSET], [TOP], steps, **FAST | options)


@pytest.fixture(scope="module")
def trained(small_steps):
    return on_pairs(30)


def same_weights(left, right):
    left, right = left.state_dict(), right.state_dict()
    return left.keys() == right.keys() and all(torch.equal(left[k], right[k]) for k in left)


def test_pairs_teach_a_cameras_bias_and_the_gain_holds_elsewhere():
    """The network's corrections grow in the dark, so one of the scenes must be as dark."""
    truths = [TOP, CLEAN[:, 96:, 64:]]
    trained = tp.train([noisy(truth) - OFFSET for truth in truths], truths, 30, **FAST)
    y = noisy(LOW, seed=1) - OFFSET
    gain = 20 * np.log10(rms(tp.denoise(y, 20, "fast"), LOW) / rms(trained(y, 20), LOW))
    assert gain > 0.4
    assert trained.report.improved and trained.report.gain > 0.4
    assert f"gained {trained.report.gain:.2f} dB" in str(trained.report)
    assert not list(trained.parameters()) and not trained(y, 20).requires_grad


def test_the_reported_gain_is_that_on_the_held_out_scenes():
    truths = [CLEAN[:, 8 * n :, 10 * n :][:, :48, :48] for n in range(10)]
    pictures = [noisy(truth, seed=n) - OFFSET for n, truth in enumerate(truths)]
    method = tp.train(torch.stack(pictures), torch.stack(truths), 20, **FAST)
    assert method.report.by_scene and method.report.improved and len(method.report.gains) == 2
    for name, gain in method.report.gains.items():
        y, x = pictures[index := int(name.split()[1])], truths[index]
        true = 20 * np.log10(rms(tp.denoise(y, 20, "fast"), x) / rms(method(y, 20), x))
        assert gain == pytest.approx(true, abs=0.03)


def test_the_reported_gain_is_what_remains_after_the_count_of_photons_is_restored():
    """The engine takes back the offset that these pairs teach, since the data does not show it."""
    flux = 30 + TOP / 4
    y = torch.poisson(flux, torch.Generator().manual_seed(0))
    noise = tp.noise.PoissonGaussian(1)
    method, strip = tp.train([y], [flux + 3], 12, quality="fast", sigma=noise), slice(77, None)
    before, after = (one(y, noise)[..., strip] for one in (tp.ProgressiveBayes("fast"), method))
    true = 20 * np.log10(rms(before, flux[..., strip] + 3) / rms(after, flux[..., strip] + 3))
    assert method.report.gain == pytest.approx(true, abs=0.1)


@pytest.mark.parametrize("quality", ["fast", "best"])
def test_the_shipped_weights_stay_if_the_held_out_part_is_unlike_the_rest(
    quality, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr(adaptation, "RATE", 3e-4)  # Wilder steps can suit that part by chance.
    y = noisy(TOP) - OFFSET
    y[..., 77:] += 3 * OFFSET
    method = tp.train([y], [TOP], 6, sigma=20, quality=quality)
    assert not method.report.improved and method.report.gain == 0
    assert "shipped weights are kept" in caplog.text
    method.save_weights(tmp_path / "kept.safetensors")
    kept = tp.denoise(y, 20, quality, weights=tmp_path / "kept.safetensors")
    assert torch.equal(kept, tp.denoise(y, 20, quality))


def test_one_scene_that_loses_vetoes_the_others_gain():
    pictures = [noisy(TOP, seed=n) - OFFSET for n in range(3)]
    assert tp.train(pictures, [TOP] * 3, 8, **FAST).report.gain > 1
    pictures[2][..., 77:] += 2 * OFFSET
    assert tp.train(pictures, [TOP] * 3, 8, **FAST).report.gain < 0.3


def test_without_a_gain_any_noise_is_treated_as_before(caplog):
    method = tp.train([grainy(TOP)], [TOP], 0, quality="fast")
    for y, sigma in ((grainy(TOP, seed=1), None), (noisy(LOW), 20)):
        assert torch.equal(method(y, sigma), tp.denoise(y, sigma, "fast"))
    assert "other noise" not in caplog.text


def test_a_run_repeats_in_any_mode_and_leaves_the_random_state_and_the_shipped_weights():
    shipped = [one.clone() for one in tp.ProgressiveBayes().buffers()]
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first = on_pairs(8)
    with torch.inference_mode(), torch.autocast("cpu"):
        second = on_pairs(8)
    assert first.report.improved and same_weights(first, second)
    assert not same_weights(first, on_pairs(8, seed=1))
    assert torch.equal(states[0], torch.get_rng_state()) and states[2] == random.getstate()
    assert (states[1] == np.random.get_state()[1]).all()
    assert all(map(torch.equal, shipped, tp.ProgressiveBayes().buffers()))


def test_ctrl_c_and_going_on_give_the_weights_of_one_run(trained, tmp_path):
    path, fractions = tmp_path / "state.pt", []

    def interrupt(fraction):
        if fraction > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), tp.progress(interrupt):
        on_pairs(30, checkpoint=path)
    with tp.progress(fractions.append):
        resumed = on_pairs(30, checkpoint=path)
    assert same_weights(resumed, trained) and resumed.report == trained.report
    assert fractions == sorted(fractions) and fractions[-1] == 1
    assert not [one for one in fractions if 0.2 < one < 0.6]
    with pytest.raises(ValueError, match="checkpoint of other data"):
        tp.train([noisy(TOP, seed=1)], [TOP], 30, checkpoint=path, **FAST)
    path.write_text("notes")
    with pytest.raises(ValueError, match="not a checkpoint"):
        on_pairs(1, checkpoint=path)
    assert path.read_text() == "notes"


def test_a_budget_of_time_ends():
    assert on_pairs(None, minutes=1e-4).report.steps >= 1


def test_kinds_sizes_dtypes_and_containers_mix(caplog):
    colour = photo(50, 70, 3).movedim(0, -1)
    as_bytes = [noisy(colour, 8, n).round().clamp(0, 255).byte().numpy() for n in range(2)]
    counts = (100 * noisy(TOP[0] + 99, 8)).to(torch.uint16)
    scenes = [as_bytes, counts, noisy(LOW[0]).double(), noisy(TOP[0, :20, :20])]
    before = copy.deepcopy(as_bytes)
    with caplog.at_level(logging.INFO, "torchpatch"):
        method = tp.train(scenes, [None, None, LOW[0], None], 2, quality="fast", channel_axis=-1)
    assert list(method.report.gains) == ["scene 0", "scene 1", "scene 2"]
    assert "1 as repeats, 1 as single pictures, 1 as pairs" in caplog.text
    assert "Left out scene 3: it has 20 x 20 pixels" in caplog.text
    assert np.array_equal(before, as_bytes)


def test_only_a_bounded_sample_of_large_pictures_is_kept(monkeypatch):
    monkeypatch.setattr(dataset, "MOST_PIXELS", 20_000)
    monkeypatch.setattr(dataset, "SMALL_PIECE", 100)
    truth = CLEAN.repeat(1, 2, 3)
    sources = adaptation.sources_of([noisy(truth)], [truth], 20, None)
    kept = dataset.prepare(sources, tp.ProgressiveBayes("fast"), None, 0).examples
    assert 5_000 < sum(one.target.numel() for one in kept) <= 20_000
    assert all(one.target.untyped_storage().size() == 4 * one.target.numel() for one in kept)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_training_on_a_gpu(kind, tmp_path):
    small = TOP[:, :48, :48]
    scenes = [noisy(small) - OFFSET, [noisy(small, seed=n) for n in (1, 2)], noisy(small, seed=3)]
    with PretendGPU(kind) as gpu:
        options = FAST | {"device": gpu.device, "checkpoint": tmp_path / "state.pt"}
        method = tp.train(scenes, [small, None, None], 1, **options)
        assert {one.device.type for one in method.buffers()} == {"cpu"}
    assert method.report.steps == 1


Y = noisy(TOP)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([[]], {}, "scenes is empty"),
        (["folder"], {}, "list of tensors.*torchpatch train"),
        ([[[]]], {}, "scene 0: its list of repeats is empty"),
        ([[Y, Y], [TOP]], {}, "1 clean pictures for 2 scenes"),
        ([[Y]], {"sigma": [1, 2]}, "2 values of sigma for 1 scenes"),
        ([[Y], [LOW]], {}, r"one shape, got \(1, 64, 64\) and \(1, 64, 96\)"),
        ([[Y.expand(4, -1, -1)]], {}, "has 4 channels"),
        ([[randn(64, 64, 3)]], {}, "channel_axis=-1"),
        ([[Y], [TOP / 0]], {}, "clean picture holds NaN"),
        ([[Y > 0]], {}, "integers or real floats"),
        ([[Y[:, :40]]], {}, "nothing can be learned.*40 x 96"),
        ([[torch.ones(64, 64)]], {}, "no noise"),
        ([[Y]], {"sigma": tp.noise.Correlated.from_kernel([[1, 1]], 9)}, "no network serves"),
        ([[[Y, noisy(TOP, seed=1), noisy(TOP, seed=2), Y]]], {}, "same noise, as copies do"),
        ([[[Y, 1.1 * Y]]], {}, "same noise, as copies do"),
        ([[Y], [Y]], {}, "same noise, as copies do"),
        ([[Y], [TOP / 255]], {}, "in the same units"),
        ([[TOP], [noisy(TOP, 30)]], {"sigma": None}, "in the same units"),
        ([[[Y, noisy(TOP.flip(2), seed=1)]]], {}, "same (still )?scene"),
        ([[[Y, noisy(CLEAN[:, :64, 1:97], seed=1)]]], {}, "align them first"),
        ([[Y]], {"steps": -1}, "steps must be.*-1"),
        ([[Y]], {"minutes": 1}, "steps or minutes"),
        ([[Y]], {"steps": None, "minutes": 0}, "minutes must be.*0"),
        ([[Y]], {"quality": "good"}, "quality must be"),
        ([[Y]], {"checkpoint": "no/such/folder/state.pt"}, "checkpoint must be"),
    ],
)
def test_what_cannot_be_learned_from_is_refused(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tp.train(*arguments, **FAST | {"steps": 1} | options)


def through_a_state_dict(method, trainable=False):
    other = tp.ProgressiveBayes("fast", trainable=trainable)
    torch.nn.Sequential(other).load_state_dict(torch.nn.Sequential(method).state_dict())
    return other


@pytest.mark.parametrize(
    "twin",
    [
        copy.deepcopy,
        lambda one: pickle.loads(pickle.dumps(one)),
        through_a_state_dict,
        lambda one: through_a_state_dict(one, trainable=True).requires_grad_(False),
        lambda one: copy.deepcopy(one).half(),
    ],
)
def test_a_trained_method_survives_copying(trained, twin):
    with torch.no_grad():
        assert rms(twin(trained)(Y, 20), trained(Y, 20)) < 1e-3
    assert pickle.loads(pickle.dumps(trained)).report == trained.report


def test_a_trained_method_serves_for_dask_arrays(trained):
    lazy = pytest.importorskip("dask.array").from_array(Y[0].numpy(), 48)
    result = pickle.loads(pickle.dumps(tp.denoise(lazy, 20, method=trained))).compute()
    assert rms(result, trained(Y[0], 20)) < rms(result, tp.denoise(Y[0], 20, "fast")) / 3


def test_weights_come_back_from_their_file_and_can_train_on(trained, tmp_path):
    trained.save_weights(path := tmp_path / "mine.safetensors")
    assert torch.equal(tp.denoise(Y, 20, "fast", weights=path), trained(Y, 20))
    method = tp.ProgressiveBayes("fast", weights=str(path), trainable=True)
    method(Y, 20).square().mean().backward()
    assert method.refinements["adapted"].fine.weight.grad.any()
    for options in ({"refine": False}, {"method": tp.NLBayes()}):
        with pytest.raises(ValueError, match="refine"):
            tp.denoise(Y, 20, weights=path, **options)


def test_refine_false_is_the_passes_alone():
    y, plain = grainy(TOP), tp.ProgressiveBayes("fast", refine=False)
    assert torch.equal(tp.denoise(y, None, "fast", refine=False), plain(y))


def test_files_that_hold_no_weights_are_refused(trained, tmp_path):
    trained.save_weights(path := tmp_path / "mine.safetensors")
    tensors, kind = load_file(path), {"format": "torchpatch.AdaptedRefinement", "version": "1"}
    tensors = {key: one.clone() for key, one in tensors.items()}
    for message, changed, metadata in [
        ("version 2: upgrade", tensors, kind | {"version": "2"}),
        ("holds no trained weights", tensors, {}),
        ("NaN", tensors | {"seen": tensors["seen"] * torch.nan}, kind),
        ("damaged", {k: v for k, v in tensors.items() if k != "fine.weight"}, kind),
        ("damaged", {k: v for k, v in tensors.items() if k != "enter.weight"}, kind),
    ]:
        save_file(changed, path, metadata)
        with pytest.raises(ValueError, match=message):
            tp.ProgressiveBayes(weights=path)
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(ValueError, match="damaged"):
        tp.ProgressiveBayes(weights=path)


@pytest.mark.parametrize(
    ("y", "sigma", "trait"),
    [
        (noisy(TOP, 25, seed=2), 25, None),
        (noisy(TOP, 2), 2, "noise level"),
        (noisy(photo(64, 96, 3)), 20, "number of channels"),
        (grainy(TOP, 60), None, "coarseness"),
    ],
)
def test_weights_warn_on_noise_unlike_theirs(trained, y, sigma, trait, caplog):
    trained(y, sigma)
    assert (f"the {trait}" in caplog.text) if trait else "other noise" not in caplog.text
