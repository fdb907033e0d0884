"""Restorers inside other people's code."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import deepinv
import kornia
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchpatch as tp
from tests.pictures import noisy, photo, rms
from torchpatch.transforms import Deblur, Denoise

BATCH = noisy(photo(40, 40, 3))[None] / 255


def test_importing_loads_nothing_heavy():
    code = "import sys, torchpatch.cli.main; assert 'torch' not in sys.modules;"
    code += "import torchpatch; torchpatch.denoise;"
    code += "assert not {'numba', 'hydra', 'dask', 'kornia', 'torchvision'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("transform", [Denoise(0.1), Deblur([[1, 1]], 0.1, quality="fast")])
def test_transforms_restore_images_only(transform):
    sample = {
        "image": tv_tensors.Image(BATCH[0]),
        "mask": tv_tensors.Mask(BATCH[0, 0] > 0.5),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 3, 4]], format="XYXY", canvas_size=(40, 40)),
        "labels": torch.tensor([3]),
    }
    result = v2.Compose([transform])(sample)
    assert isinstance(result["image"], tv_tensors.Image)
    assert rms(result["image"], photo(40, 40, 3) / 255) < 0.06
    assert all(result[key] is sample[key] for key in ("mask", "boxes", "labels"))


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_data_loader_workers_after_use_in_the_parent(start):
    transform, threads = Denoise(0.1, quality="fast"), torch.get_num_threads()
    image = tv_tensors.Image(noisy(photo(160, 160)) / 255)
    torch.set_num_threads(2)
    expected = transform(image)
    loader = DataLoader(
        [image],
        None,
        collate_fn=transform,
        num_workers=1,
        multiprocessing_context=start,
        timeout=200,
    )
    try:
        assert rms(next(iter(loader)), expected) < 1e-4
    finally:
        torch.set_num_threads(threads)


def test_containers_threads_and_state():
    method = tp.EPLL(iterations=1)
    expected = method(BATCH)
    twin = nn.Sequential(tp.EPLL(iterations=1)).to(torch.float64)
    twin[0].load_state_dict(method.state_dict())
    assert torch.equal(twin(BATCH), expected)
    assert torch.equal(kornia.augmentation.ImageSequential(method)(BATCH), expected)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(tp.ProgressiveBayes("fast"), [BATCH] * 6))
    assert all(torch.equal(result, results[0]) for result in results)


def test_inside_a_compiled_model():
    model = nn.Sequential(nn.ReLU(), tp.ProgressiveBayes("fast"), nn.ReLU())
    assert torch.equal(torch.compile(model, backend="aot_eager")(BATCH), model(BATCH))


def test_a_network_trains_through_a_restorer():
    layer, restorer, clean = (
        nn.Conv2d(3, 3, 1),
        tp.ProgressiveBayes("fast"),
        photo(40, 40, 3)[None] / 255,
    )
    layer.load_state_dict({"weight": 0.5 * torch.eye(3)[..., None, None], "bias": torch.zeros(3)})
    optimiser, losses = torch.optim.Adam(layer.parameters(), 0.02), []
    for _ in range(8):
        optimiser.zero_grad()
        loss = (restorer(layer(BATCH), 0.08) - clean).square().mean()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 3


def test_as_the_denoiser_of_deepinvs_plug_and_play():
    clean = photo(48, 48)[None] / 255
    physics = deepinv.physics.BlurFFT((1, 48, 48), torch.ones(1, 1, 5, 5) / 25)
    y = noisy(physics.A(clean), 0.01)
    solver = deepinv.optim.optim_builder(
        "HQS",
        prior=deepinv.optim.PnP(tp.ProgressiveBayes("fast")),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 30.0, "g_param": 0.03},
        max_iter=6,
    )
    assert rms(solver(y, physics), clean) < 0.6 * rms(y, clean)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_prior_keeps_its_precision_through_a_cast(dtype):
    y, method = noisy(photo(), 5), tp.EPLL(iterations=2)
    expected = method(y, 5)
    nn.Sequential(method).to(dtype)
    assert method.prior.covariances.dtype == torch.float32
    assert torch.equal(method(y, 5), expected)


@pytest.mark.parametrize("backend", ["fused", "tensor"])
def test_a_failed_factorisation_is_noticed(backend):
    covariances = torch.stack([torch.eye(16), torch.eye(16) - 0.5])  # The second is indefinite.
    prior = tp.GaussianMixture([0.5, 0.5], torch.zeros(2, 16), covariances)
    with pytest.raises(ArithmeticError, match="not positive definite"):
        tp.EPLL(prior=prior, backend=backend)(noisy(photo(), 5), 5)


def test_transforms_take_a_batch_of_videos():
    frames = torch.stack([noisy(photo(24, 24, 3), seed=seed) for seed in range(4)]) / 255
    transform = Denoise(0.08, quality="fast")
    result = transform(tv_tensors.Video(frames.view(2, 2, 3, 24, 24)))
    assert isinstance(result, tv_tensors.Video)
    torch.testing.assert_close(result[1, 0], transform(frames[2]), atol=1e-4, rtol=0)
