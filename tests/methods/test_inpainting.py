"""What holds for every method that handles missing pixels."""

import kornia
import pytest
import torch
from scipy import ndimage

import torchpatch as tp
from tests.methods.listed import INPAINTERS, METHODS
from tests.pictures import noisy, photo, rand, rms
from torchpatch.aggregation.names import NAMED
from torchpatch.operators import Mask


@pytest.fixture(params=INPAINTERS)
def make(request):
    return METHODS[request.param]


def observed(clean, kept=0.5, sigma=0, under=0.0):
    known = (rand(*clean.shape[1:]) < kept).to(clean.device)
    data = noisy(clean, sigma).where(known, under)
    return tp.Observation(data, Mask(known), tp.noise.White(sigma)), known


@pytest.mark.parametrize("channels", [1, 3])
def test_known_pixels_are_exact_and_the_rest_is_never_read(make, channels, device):
    clean = photo(channels=channels).to(device) + 30000
    (seen, known), (other, _) = observed(clean), observed(clean, under=torch.nan)
    result = make().restore(seen)
    assert torch.equal(result.image, make().restore(other).image)
    assert torch.equal(result.image[:, known], clean[:, known])
    assert (result.variance[:, known] == 0).all()
    assert (result.variance[:, ~known] > 0).all()
    nearest = ndimage.distance_transform_edt(~known.cpu(), return_indices=True)[1]
    assert rms(result.image, clean) < 0.8 * rms(clean.cpu()[:, *nearest], clean)


@pytest.mark.parametrize("aggregation", NAMED)
@pytest.mark.parametrize("sigma", [0, 15])
def test_every_aggregation(make, aggregation, sigma):
    clean = photo(32, 32)
    seen, _ = observed(clean, 0.7, sigma)
    assert rms(make(aggregation=aggregation).restore(seen).image, clean) < 7 + sigma / 2


def test_back_ends_agree_and_tensors_stay_on_their_device(make):
    clean = photo(32, 32)
    seen, _ = observed(clean, 0.7, 5)
    fused, method = make(backend="fused").restore(seen).image, make(backend="tensor")
    with torch.device("meta"):
        tensor = method.restore(seen).image
    assert rms(fused, tensor) < 0.2 * rms(fused, clean)


@pytest.mark.parametrize("shape", [(1, 2), (3, 3), (5, 40)])
def test_tiny_pictures(make, shape):
    known = torch.arange(shape[0] * shape[1]).view(shape) % 2 == 0
    seen = tp.Observation(torch.full(shape, 7.0), Mask(known), tp.noise.White(0))
    assert rms(make().restore(seen).image, 7) < 0.05


@pytest.mark.parametrize("shape", [(400,), (8, 12, 12)])
def test_signals_and_volumes(make, shape):
    clean = 50 * torch.linspace(0, 2 + shape[-1] / 20, shape[-1]).sin().expand(shape)
    seen = tp.Observation(clean, Mask(rand(*shape) < 0.6), tp.noise.White(0), ndim=len(shape))
    assert rms(make().restore(seen).image, clean) < 3


@pytest.mark.parametrize("kept", [0.98, 0.8])
def test_a_few_gaps_in_noisy_data_cost_little(kept):
    clean = photo(64, 64)
    whole = rms(tp.denoise(noisy(clean, 25), 25), clean)
    assert rms(tp.restore(observed(clean, kept, 25)[0]).image, clean) < 1.1 * whole / kept


def test_stripes_continue_across_scattered_gaps(make):
    clean = 100 + 40 * (1.7 * torch.arange(64) + 0.9 * torch.arange(64)[:, None]).sin()[None]
    assert rms(make().restore(observed(clean, 0.3)[0]).image, clean) < 10


def test_bayer_data_keeps_its_colours(make):
    clean, mosaic = photo(40, 40, 3), tp.operators.Mosaic("RGGB")
    bilinear = kornia.color.raw_to_rgb(mosaic(clean)[None], kornia.color.CFA.BG)[0]
    seen = tp.Observation(mosaic(clean), mosaic, tp.noise.White(0))
    assert rms(make().restore(seen).image, clean) < 0.8 * rms(bilinear, clean)


def test_a_hole_continues_an_edge_and_only_its_surroundings_are_worked_on(monkeypatch):
    clean = torch.where(torch.arange(400) < 200, 50.0, 200.0).expand(400, 400)
    missing = torch.zeros(400, 400, dtype=torch.bool)
    missing[100:130, 185:215] = True
    sizes, solve = [], tp.ProgressiveBayes.solve

    def spy(self, problem, *rest):
        sizes.append(problem.data.numel())
        return solve(self, problem, *rest)

    monkeypatch.setattr(tp.ProgressiveBayes, "solve", spy)
    assert rms(tp.inpaint(clean, missing)[missing], clean[missing]) < 12
    assert 0 < sum(sizes) <= 128**2


def test_bad_masks_are_explained():
    y = torch.ones(8, 8)
    with pytest.raises(ValueError, match="nothing is known"):
        tp.inpaint(y, y > 0)
    with pytest.raises(ValueError, match=r"shape \(4, 8\), which does not fit"):
        tp.inpaint(y, y[:4] > 0)
    with pytest.raises(ValueError, match="True or False at each pixel, got 0.5"):
        tp.inpaint(y, torch.tensor([0.5, 1]).repeat(8, 4))
    assert torch.equal(tp.inpaint(photo(), torch.zeros(48, 48, dtype=torch.bool)), photo())
