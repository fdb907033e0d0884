"""Each method's essential steps earn their place: without one, a result here is clearly worse."""

import pytest
import torch

import torchpatch as tp
from tests.methods.listed import METHODS
from tests.pictures import noisy, photo, rand, randn, rms
from torchpatch.aggregation import PrecisionEstimate, Sparse, Uniform
from torchpatch.methods import hbe
from torchpatch.operators import Blur, Mask
from torchpatch.solvers import piecewise_linear, spectral_fill
from torchpatch.solvers.initial_guess import first_guess
from torchpatch.solvers.ridge_pilot import PILOT_SEARCH, ridge_pilot

CLEAN = photo(96, 96)
NOISY = noisy(CLEAN)
GAPS = tp.Observation(CLEAN, Mask(rand(96, 96) < 0.5), tp.noise.White(0))
STEP = torch.where(torch.arange(48) < 24, 60.0, 190.0).expand(1, 48, 48)


def error_of(solve, seen):
    """Return the error of one step alone, run as a method."""

    class Step(tp.Restorer):
        handles = "any operator"

        def solve(self, problem, prior, variance):
            return tp.Restoration(solve(problem))

    return rms(Step().restore(seen, variance=False).image, CLEAN)


def test_nl_bayes_improves_on_its_pilot():
    def pilot(problem):
        batch = problem._as_batch()
        return ridge_pilot(batch.data, batch, PILOT_SEARCH[2])[0]

    alone = error_of(pilot, tp.Observation(NOISY, noise=tp.noise.White(20)))
    assert rms(tp.NLBayes()(NOISY, 20), CLEAN) < 0.985 * alone


def test_hbe_improves_on_its_first_oracle():
    def oracle(problem):
        patches = tp.HBE()._patches(problem.data, hbe.INPAINTING_PIXELS)
        return Uniform()(piecewise_linear.first_model(problem, patches), False).image

    assert rms(tp.HBE().restore(GAPS, variance=False).image, CLEAN) < 0.95 * error_of(oracle, GAPS)


@pytest.mark.parametrize("blurred", [False, True])
def test_splitting_improves_on_the_first_guess(blurred):
    blur = Blur.gaussian(1.5, "circular")
    seen = tp.Observation(noisy(blur(CLEAN), 2), blur, tp.noise.White(2)) if blurred else GAPS
    result = tp.restore(seen, variance=False).image
    assert rms(result, CLEAN) < 0.92 * error_of(first_guess, seen)


@pytest.mark.parametrize("make", [tp.GMM, tp.HDMI])
def test_rounds_of_em_improve_the_mixture(make):
    few, many = (
        rms(make(patch_size=6, components=12, rounds=n)(NOISY, 20), CLEAN) for n in (1, 12)
    )
    assert many < 0.99 * few


def test_hdmi_keeps_only_each_components_subspace():
    priors = []

    class Spy(tp.HDMI):
        def solve(self, problem, prior, variance):
            priors.append(prior[0].covariances / problem.noise_variance)
            return super().solve(problem, prior, variance)

    Spy(patch_size=6, components=2, rounds=4)(noisy(STEP), 20)
    assert (torch.linalg.eigvalsh(priors[0]) > 0.01).sum(1).max() <= 12


def test_ple_adapts_to_a_texture_that_its_start_lacks():
    texture = 100 + 25 * randn(1, 5, 5, seed=3).repeat(1, 14, 14)
    first, refitted = (rms(tp.PLE(rounds=n)(noisy(texture), 20), texture) for n in (1, 4))
    assert refitted < 0.96 * first


def test_eplls_later_iterations_gain():
    once, iterated = (rms(tp.EPLL(iterations=n)(NOISY, 20), CLEAN) for n in (1, 5))
    assert iterated < 0.99 * once


def test_eplls_proximal_step_keeps_a_pixel_that_is_nearly_exact():
    sigma = torch.where(rand(96, 96) < 0.05, 0.01, 20.0)
    result = tp.EPLL(iterations=2)(noisy(CLEAN, sigma), sigma)
    assert rms(result[0][sigma < 1], CLEAN[0][sigma < 1]) < 0.1


def test_coarse_sizes_remove_blotches_wider_than_a_patch():
    blotches = Blur.gaussian(3.0, "circular")(randn(3, 128, 128))
    flat = torch.where(torch.arange(128) < 64, 80.0, 170.0).expand(3, 128, 128)
    y = noisy(flat, 3) + 60 * (blotches - blotches.mean(0))
    assert rms(tp.denoise(y), flat) < 0.36 * rms(y, flat)


@pytest.mark.parametrize("aggregation", ["uniform", "fusion", "precision-estimate"])
@pytest.mark.parametrize("name", [name for name in METHODS if name != "AdaptiveNLMeans"])
def test_the_precision_is_lower_in_texture(name, aggregation):
    textured = STEP + (STEP > 100) * 60 * randn(48, 48, seed=1)
    seen = tp.Observation(noisy(textured), noise=tp.noise.White(20))
    precision = METHODS[name](aggregation=aggregation).restore(seen).maps["precision"]
    assert precision[..., 32:44].mean() < 0.87 * precision[..., 4:14].mean()


def test_the_precision_estimate_moves_from_the_average_to_fusion():
    def result(aggregation):
        return tp.NLBayes(aggregation=aggregation)(NOISY[:, :48, :48], 20)

    uniform, fused = result("uniform"), result("fusion")
    never, sometimes, always = (result(PrecisionEstimate(midpoint=m)) for m in (1e5, 1.5, 1e-3))
    gap = rms(uniform, fused)
    assert max(rms(never, uniform), rms(always, fused)) < 0.01 * gap
    assert min(rms(sometimes, uniform), rms(sometimes, fused)) > 0.2 * gap


def test_sparse_uses_only_its_share_of_the_patches():
    counts = []

    class Counting(Uniform):
        def __call__(self, posteriors, variance):
            counts.append(sum(chunk.corners.numel() for chunk in posteriors.gaussians()))
            return super().__call__(posteriors, variance)

    tp.NLBayes(aggregation=Sparse(Counting(), fraction=0.04))(NOISY, 20)
    assert counts[0] == pytest.approx(0.04 * 90 * 90, rel=0.15)


@pytest.mark.parametrize("space", [(301,), (37, 50), (1, 5), (9, 17, 6)])
@pytest.mark.parametrize("phase", [0, 7])
@pytest.mark.parametrize("name", ["fused", "tensor"])
def test_the_spectral_fills_blocks_add_up_to_the_picture(space, phase, name):
    picture = randn(3, 2, *space)
    kept = spectral_fill._shrink(picture, torch.full((1, 1), 1e-20), phase, name)
    torch.testing.assert_close(kept, picture)
