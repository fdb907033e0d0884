"""The check of a result against its data."""

import logging
import pickle

import numpy as np
import pytest
import torch
from PIL import Image

import torchpatch as tp
from tests.pictures import grainy, noisy, photo, randn, rms
from torchpatch.noise import White
from torchpatch.operators import Blur
from torchpatch.ops.filters import gaussian_filter

CLEAN = photo(96, 96)
NOISY = noisy(CLEAN, 10)


@pytest.fixture
def warned(caplog):
    caplog.set_level(logging.WARNING, "torchpatch")
    return lambda: [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING]


def restored(y, sigma=None, operator=None, **settings):
    seen = tp.Observation(y, operator or tp.operators.Identity(), sigma and White(sigma))
    return tp.ProgressiveBayes("fast", **settings).restore(seen)


def test_the_figures_are_those_of_the_residual(warned):
    result = restored(NOISY, 10)
    (found,), residual = result.diagnostics, (NOISY - result.image) / 10
    blocks = residual.square().view(12, 8, 12, 8).mean((1, 3))
    assert found.variance_ratio == pytest.approx(float(blocks.median()), rel=0.01)
    assert found.bias == pytest.approx(float(residual.mean()), abs=1e-4)
    assert (found.verdict, found.cause, found.recovered, warned()) == ("explained", "", 0, [])


def test_a_given_model_is_kept_with_a_warning_that_names_it(warned):
    result = restored(torch.stack([noisy(CLEAN, 60), NOISY, NOISY]), 60)
    assert [one.verdict for one in result.diagnostics] == ["explained", *["unexplained"] * 2]
    (message,) = warned()
    assert "given white noise of sigma 60" in message and "2 of 3 pictures" in message
    assert rms(result.image[1], restored(NOISY, 60, check=False).image) < 0.01


def test_exact_samples_leave_no_residual(warned):
    tp.demosaic(tp.operators.Mosaic()(photo(64, 64, 3)), sigma=0)
    tp.inpaint(CLEAN, randn(96, 96) > 0)
    assert not warned()


def test_without_the_check_nothing_is_said(warned):
    assert restored(NOISY, 60, check=False).diagnostics == ()
    assert not warned()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda data: data + 0.1, "off the data's mean"),
        (lambda data: 0 * data, "times that noise"),
        (
            lambda data: (
                data.index_add(2, torch.arange(4), 3 * randn(1, 96, 4).sign()) + 0.01 * randn(96)
            ),
            "far beyond",
        ),
    ],
)
def test_an_outsiders_result_is_judged_and_left_as_it_is(change, words, warned):
    class Faulty(tp.Restorer):
        def solve(self, problem, prior, variance):
            return tp.Restoration(change(problem.data))

    result = Faulty()(NOISY, 10)
    assert words in warned()[0] and "Faulty" in warned()[0]
    assert result.equal(Faulty(check=False)(NOISY, 10))


def misled(*sigmas):
    class Misled(tp.ProgressiveBayes):
        def _estimate_noises(self, pictures, space):
            return [White(sigmas[0])] * len(pictures)

        def _candidate_noises(self, pictures, space):
            return [list(map(White, sigmas))] * len(pictures)

    return Misled("fast")


def test_the_next_candidate_serves_where_the_first_fails(warned):
    batch = torch.stack([NOISY, noisy(CLEAN, 70), NOISY.flip(1)])
    result = misled(70, 200, 10).restore(tp.Observation(batch))
    assert [float(noise.sigma) for noise in result.noise] == [10, 70, 10]
    for picture, image, sigma in zip(batch, result.image, (10, 70, 10), strict=True):
        assert rms(image, restored(picture, sigma).image) < 0.01
    assert not warned()


def test_if_no_candidate_holds_the_data_comes_back(warned):
    result = misled(70, 200).restore(tp.Observation(NOISY))
    assert result.image.equal(NOISY) and result.image is not NOISY
    assert result.diagnostics[0].verdict == "unchanged"
    assert "give sigma" in warned()[0]


@pytest.mark.parametrize(("width", "warns"), [(1.5, False), (2.25, True)])
def test_a_kernel_that_is_too_wide_is_named(width, warns, warned):
    y = noisy(Blur.gaussian(1.5)(CLEAN), 1.2)
    tp.deblur(y, Blur.gaussian(width), quality="fast")
    assert any("kernel of 15 x 15" in message for message in warned()) == warns
    assert len(warned()) == warns


def test_a_plume_in_a_few_bands_keeps_its_depth():
    spectra = 1 + 0.4 * (torch.linspace(0, 3, 40)[:, None] * torch.arange(1, 4)).sin()
    scene = 250 * torch.tensordot(spectra, (5 * gaussian_filter(randn(3, 80, 80), 4.0)).exp(), 1)
    plume, spot = torch.zeros_like(scene), (-((torch.arange(80) - 37) ** 2) / 50).exp()
    plume[[11, 17, 30]] = 15 * spot[:, None] * spot

    def kept(result):
        return ((scene - result.image) * plume).sum() / plume.square().sum()

    y = noisy(scene - plume, 10, seed=1)
    checked, unchecked = restored(y, 10), restored(y, 10, check=False)
    assert kept(unchecked) < 0.6 and kept(checked) > 0.8
    assert 0 < checked.diagnostics[0].recovered < 0.05
    assert rms(checked.image, scene - plume) < rms(unchecked.image, scene - plume)


@pytest.mark.parametrize(
    ("shape", "ndim"), [((1, 3000), 1), ((3, 64, 64), 2), ((1, 16, 24, 24), 3)]
)
def test_pure_noise_holds_no_structure(shape, ndim):
    result = restored(randn(12, *shape), 1.0, ndim=ndim)
    assert not any(one.recovered for one in result.diagnostics)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_estimated_error_ranks_settings_as_the_truth_does(correlated):
    clean, kernel = photo(128, 128), Blur.gaussian(0.7).kernel
    noise = tp.noise.Correlated.from_kernel(kernel, 15) if correlated else White(15)
    grain = Blur(kernel / kernel.norm(), "circular")(randn(1, 128, 128))
    seen = tp.Observation(clean + 15 * (grain if correlated else randn(1, 128, 128)), noise=noise)
    results = [tp.ProgressiveBayes("fast", strength=s).restore(seen) for s in (0.4, 1.0, 2.5)]
    true = [rms(result.image, clean) ** 2 for result in results]
    estimated = [result.diagnostics[0].squared_error for result in results]
    assert np.argsort(estimated).tolist() == np.argsort(true).tolist()
    assert estimated == pytest.approx(true, rel=0.25)


def test_diagnostics_survive_pickling():
    result = restored(grainy(photo(64, 64, 3)))
    (found,), (copied,) = result.diagnostics, pickle.loads(pickle.dumps(result)).diagnostics
    assert copied == found and copied.squared_error == found.squared_error is not None


def test_the_command_prints_one_line_and_writes_the_residual(cli):
    np.save("in.npy", NOISY[0].numpy())
    status, _, said = cli("denoise", "in.npy", "-o", "out.npy", "--sigma", 10, "--maps", "maps")
    assert status == 0 and said.count("Checked: the result explains the data") == 1
    shown, residual = (
        np.array(Image.open("maps/residual.png")),
        np.load("in.npy") - np.load("out.npy"),
    )
    assert np.corrcoef(shown.ravel(), residual.ravel())[0, 1] > 0.99


def test_a_kernel_of_one_pixel_does_not_ring():
    (found,) = tp.restore(tp.Observation(NOISY, Blur(np.ones((1, 1))), White(10))).diagnostics
    assert found.verdict == "explained"
