"""A linear physics of deepinv stands for an operator."""

import deepinv.physics as dp
import pytest
import torch

import torchpatch as tp
from tests.pictures import photo, rand, randn, rms
from torchpatch.operators import Blur, Gain, Identity, Mask, Mosaic

SIDE, SIGMA = 32, 0.02
KERNEL = (rand(1, 1, 5, 4) ** 3) / (rand(1, 1, 5, 4) ** 3).sum()  # Lopsided, and of an even width.
KERNELS = torch.cat([KERNEL, KERNEL.flip(2, 3)])
LINES = ((rand(SIDE) < 0.4) | ((torch.arange(SIDE) - SIDE // 2).abs() < 4)).expand(SIDE, -1).float()
COILS = torch.complex(*torch.linspace(0.2, 0.8, 4).view(2, 1, 2, 1, 1)).expand(1, 2, SIDE, SIDE)
GREY = (1, SIDE, SIDE)

# Each physics, and its pictures' channels.
PHYSICS = {
    "valid blur": (lambda: dp.Blur(KERNEL), 1),
    "mirrored blur": (lambda: dp.Blur(KERNEL, "reflect"), 1),
    "a blur for each": (lambda: dp.Blur(KERNELS, "circular"), 1),
    "BlurFFT": (lambda: dp.BlurFFT(GREY, KERNEL), 1),
    "Downsampling": (lambda: dp.Downsampling(GREY, "bicubic", 2), 1),
    "Inpainting": (lambda: dp.Inpainting(GREY, (rand(2, *GREY) < 0.5).float()), 1),
    "Demosaicing": (lambda: dp.Demosaicing((3, SIDE, SIDE)), 3),
    "Tomography": (lambda: dp.Tomography(16, SIDE, normalize=True), 1),
    "MRI": (lambda: dp.MRI(LINES), 2),
    "MultiCoilMRI": (lambda: dp.MultiCoilMRI(LINES, COILS), 2),
    "CompressedSensing": (
        lambda: dp.CompressedSensing(500, GREY, rng=torch.Generator().manual_seed(0)),
        1,
    ),
}


def pictures(channels=1):
    first = photo(SIDE, SIDE, channels) / 255
    return torch.stack([first, first.mT.flip(1)])


def measured(physics, clean, sigma=SIGMA):
    physics.set_noise_model(dp.GaussianNoise(sigma, torch.Generator().manual_seed(0)))
    return physics(clean)


def restored(*arguments, **settings):
    seen = tp.Observation(*arguments, **settings)
    return tp.restore(seen, quality="fast", variance=False).image


@pytest.mark.parametrize("name", PHYSICS)
def test_a_batch_is_restored_better_than_by_least_squares(name):
    make, channels = PHYSICS[name]
    physics, clean = make(), pictures(channels)
    y = measured(physics, clean)
    seen = tp.Observation(y, physics)
    assert seen.noise.sigma == pytest.approx(SIGMA)
    ours = seen.operator._for_batches()(clean)
    torch.testing.assert_close(ours.flatten(), physics.A(clean).flatten(), atol=1e-4, rtol=0)
    image = tp.restore(seen, quality="fast", variance=False).image
    assert image.shape == clean.shape
    for own, least_squares, truth in zip(image, physics.A_dagger(y), clean, strict=True):
        assert rms(own, truth) < min(0.9 * rms(least_squares, truth), 0.06)


def test_masks_and_circular_blurs_get_their_own_solvers():
    def kind(physics):
        return type(tp.Observation(physics.A(pictures()), physics).operator)

    assert kind(dp.Denoising()) is Identity
    assert kind(dp.LinearPhysics(lambda x: 2 * x, lambda y: 2 * y)) is Gain
    assert kind(PHYSICS["Inpainting"][0]()) is Mask
    assert kind(dp.BlurFFT(GREY, KERNEL)) is kind(dp.Blur(KERNEL, "circular")) is Blur
    assert kind(dp.Blur(KERNEL, "replicate")) is not Blur


def test_each_picture_keeps_its_own_filter_and_sigma():
    physics, sigmas = dp.Blur(KERNELS, "reflect"), torch.tensor([0.03, 0.001])  # Two schedules.
    y = measured(physics, pictures(), sigmas)
    for index, own in enumerate(restored(y, physics)):
        alone = dp.Blur(KERNELS[index, None], "reflect")
        assert rms(own, restored(y[index], alone, tp.noise.White(float(sigmas[index])))) < 2e-3


def test_other_layouts_and_precisions():
    physics = dp.Blur(KERNEL)
    y = measured(physics, pictures(3)[:1])
    expected = restored(y, physics)[0]
    assert rms(restored(y[0].double(), physics), expected) < 2e-3
    last = restored(y[0].permute(1, 2, 0).numpy(), physics, channel_axis=-1)
    assert rms(last.transpose(2, 0, 1), expected) < 2e-3
    volume = dp.Blur(torch.ones(1, 1, 2, 2, 2) / 8)
    assert restored(measured(volume, rand(1, 1, 9, 9, 9)), volume).shape == (1, 1, 9, 9, 9)


def test_noise_is_the_given_one_or_the_physics_own_or_else_measured():
    physics, y = dp.MRI(LINES), measured(dp.MRI(LINES), pictures(2)[:1], 0.1)
    (found,) = tp.restore(tp.Observation(y, physics), quality="fast", variance=False).noise
    assert found.sigma == pytest.approx(0.1, rel=0.35)  # The lines of zeros do not count.
    physics = dp.Denoising(dp.PoissonGaussianNoise(0.5, 0.1))
    noise = tp.Observation(pictures(), physics).noise
    assert (noise.gain, noise.read_variance) == pytest.approx((0.5, 0.01))
    assert tp.Observation(pictures(), physics, tp.noise.White(3)).noise.sigma == 3
    with pytest.raises(ValueError, match="times the gain"):
        tp.Observation(pictures(), dp.Denoising(dp.PoissonNoise(0.5, normalize=False)))


def test_it_composes_with_operators():
    physics, clean = dp.Blur(KERNEL, "circular"), pictures(3)
    own, noise = Blur(KERNEL[0, 0], "circular"), tp.noise.White(0.01)
    for ours, theirs in ((Mosaic() @ own, Mosaic() @ physics), (own @ own, physics @ own)):
        y = ours(clean)
        assert rms(restored(y, theirs, noise), restored(y, ours, noise)) < 2e-3


def test_autograd_replaces_a_wrong_adjoint():
    blur = dp.Blur(KERNEL, "reflect")
    y = measured(blur, pictures()[:1])
    wrong = dp.LinearPhysics(blur.A, blur.A, noise_model=blur.noise_model)
    probe = randn(*GREY)
    found = tp.Observation(y, wrong).operator.adjoint(probe)
    torch.testing.assert_close(found, blur.A_adjoint(probe[None])[0])


def test_gradients_reach_the_data_and_the_filter():
    physics = dp.Blur(KERNEL.clone().requires_grad_(), "circular")
    clean = pictures()[:1, :, :16, :16]
    y = measured(physics, clean).detach().requires_grad_()
    (restored(y, physics) - clean).square().sum().backward()
    for gradient in (y.grad, physics.filter.grad):
        assert gradient.isfinite().all() and gradient.any()


def _without_autograd(x):
    return torch.from_numpy(x.detach().numpy()[..., ::-1].copy())


REFUSED = {
    "not a LinearPhysics": lambda: dp.Physics(torch.square),
    "its own Observation": lambda: dp.Denoising().stack(dp.Denoising()),
    "not linear": lambda: dp.LinearPhysics(torch.relu, torch.relu),
    "sensor_model": lambda: dp.Denoising(sensor_model=torch.sign),
    "cannot go through": lambda: dp.LinearPhysics(_without_autograd, lambda y: y),
    "adjoint_via_backprop=True": lambda: dp.Tomography(
        SIDE, SIDE, circle=True, adjoint_via_backprop=False, normalize=False
    ),
    r"does not fit data of \(2, 1, 32, 32\)": lambda: dp.Inpainting((1, 8, 8), torch.ones(1, 8, 8)),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_cannot_be_solved_is_refused(reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        tp.Observation(pictures(), REFUSED[reason]())


def test_tomography_gains_from_less_noise():
    """Its proximal steps are stiff, and must still pass on what the prior put between the views."""
    physics, clean = dp.Tomography(10, SIDE, normalize=True), torch.zeros(1, *GREY)
    clean[..., 6:24, 9:22], clean[..., 12:18, 13:27] = 1, 0.5
    loud, quiet = (
        rms(tp.restore(tp.Observation(measured(physics, clean, sigma), physics)).image, clean)
        for sigma in (0.01, 0.0001)
    )
    assert quiet < loud
