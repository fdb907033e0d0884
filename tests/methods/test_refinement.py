"""The refinement networks earn their place, and add nothing that was not there."""

import pytest
import torch

import torchpatch as tp
from tests.pictures import noisy, photo, randn, rms
from torchpatch.experiments import datasets
from torchpatch.methods.progressive import refinement
from torchpatch.methods.progressive.refinement_features import Scene
from torchpatch.operators import Blur
from torchpatch.ops.filters import box_mean

QUALITIES = ["fast", "balanced", "best"]


def grain(*shape, seed=0):
    noise = Blur.gaussian(0.7)(randn(*shape, seed=seed))
    return noise / noise.std()


def both(y, sigma, quality, **options):
    return [tp.ProgressiveBayes(quality, refine=on, **options)(y, sigma) for on in (True, False)]


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("sigma", [8, 25, 60])
def test_best_is_better_for_its_refinement(channels, sigma):
    clean = photo(99, 97, channels)
    refined, plain = both(noisy(clean, sigma), sigma, "best")
    assert rms(refined, clean) < 0.998 * rms(plain, clean)


@pytest.mark.parametrize("quality", QUALITIES)
def test_a_cameras_noise_is_better_for_the_refinement(quality, shared):
    def centres(ending):
        files = sorted((shared / "camera_noise").glob(f"*_{ending}.png"))[::3]
        return torch.stack([datasets.load(file)[:, 160:351, 160:350] for file in files])

    refined, plain = both(centres("real"), None, quality)
    assert rms(refined, centres("mean")) < 0.995 * rms(plain, centres("mean"))


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_white_noise_takes_no_network_under_best(quality):
    assert torch.equal(*both(noisy(photo(40, 40)), 20, quality))


@pytest.mark.parametrize("space", [(1, 1), (2, 7), (21, 30)])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("size", refinement.SIZES)
def test_a_network_follows_scale_and_shift(size, channels, space):
    pilot = randn(2, channels, *space)
    data, ends = noisy(pilot, 0.5, seed=1), torch.tensor([-2.0, torch.inf]).view(1, 2, 1, 1, 1)

    def corrected(scale, shift):
        sigma, spectrum = torch.full((2, 1, 1, 1), 0.5 * scale), torch.zeros(2, 8)
        pictures = (scale * one + shift for one in (data, pilot))
        return refinement.shipped(size)(Scene(*pictures, sigma, spectrum, scale * ends + shift), 4)

    assert corrected(1, 0).abs().max() > 1e-4
    torch.testing.assert_close(corrected(8, 5), 8 * corrected(1, 0), atol=2e-3, rtol=0)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    ("quality", "kind"), [("best", "white"), *((q, "grain") for q in QUALITIES)]
)
def test_pure_noise_on_a_flat_ground_stays_flat(quality, kind, channels):
    noise = randn(channels, 192, 192) if kind == "white" else grain(channels, 192, 192)
    refined, plain = both(100 + 10 * noise, 10 if kind == "white" else None, quality)
    assert rms(refined, 100) < max(1.05 * rms(plain, 100), 0.5)
    assert (refined - 100).abs().max() < max(1.2 * (plain - 100).abs().max(), 3)
    assert (refined - plain).mean((1, 2)).abs().max() < 0.3
    # The network works on cells of up to 16 pixels, whose grid must not show.
    cells = refined[:, 16:-16, 16:-16].unflatten(2, (-1, 16)).unflatten(1, (-1, 16)).mean((1, 3))
    assert cells.std((1, 2)).max() < 0.15


@pytest.mark.parametrize("size", refinement.SIZES)
def test_a_bright_star_causes_no_large_correction(size):
    pilot = torch.zeros(1, 1, 48, 48)
    pilot[..., 20:23, 20:23] = 1e6
    scene = Scene(noisy(pilot, 1), pilot, torch.ones(1, 1, 1, 1), torch.zeros(1, 8), None)
    assert refinement.shipped(size)(scene).abs().max() < 6


@pytest.mark.parametrize(("quality", "kind"), [("best", "white"), ("balanced", "grain")])
def test_tiles_leave_no_seam(quality, kind):
    clean = datasets.packaged("astronaut")[:, 60:188, 120:376]
    y = clean + 15 * (randn(3, 128, 256) if kind == "white" else grain(3, 128, 256))
    sigma = 15 if kind == "white" else tp.estimate_noise(y)
    refined, plain = both(y, sigma, quality, tile=128)
    # Each tile has its own groups, so the two sides' errors are unrelated. That step stays under a
    # tenth of the noise, and near the steps between other columns.
    steps = box_mean(refined - plain, (9, 1)).diff(dim=2).square().mean((0, 1)).sqrt()
    assert steps[127] < min(1.5, 1.8 * steps[[*range(112, 127), *range(128, 143)]].mean())
    assert rms(refined, clean) < 1.01 * rms(tp.denoise(y, sigma, quality), clean)


def test_the_shipped_weights_stay_under_eight_megabytes():
    files = list(refinement.FOLDER.glob("*.safetensors"))
    assert len(files) == len(refinement.SIZES)
    assert sum(file.stat().st_size for file in files) < 8e6
