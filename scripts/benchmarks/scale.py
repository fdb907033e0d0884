"""Time and memory of the heavy parts, and of large data."""

import tempfile
import warnings
from pathlib import Path

import torch
from measuring import measure, pictures, run_sections, with_noise
from torch import Tensor

import torchpatch as tp
from torchpatch.experiments import datasets
from torchpatch.experiments.metrics import psnr
from torchpatch.experiments.simulations import Inpainting
from torchpatch.ops.patches import Patches


def large(height: int, width: int) -> Tensor:
    """Return a colour photograph repeated to any size."""
    return (
        datasets.packaged("astronaut")
        .repeat(1, -(-height // 512), -(-width // 512))[:, :height, :width]
        .contiguous()
    )


def report(label: str, *call: object, **options: object) -> object:
    """Print a call's time and memory, and return its result."""
    result, seconds, mebibytes = measure(*call, **options)
    print(f"{label}: {seconds:.2f} s, {mebibytes:.0f} MiB", flush=True)
    return result


def methods(data: Path) -> None:
    """Each method on House, beside bm3d."""
    import bm3d

    clean = pictures(data / "set12")[1]
    noisy, seen = with_noise(clean, 25), Inpainting(0.8, 0)(clean, 0).seen[0]
    bm3d.bm3d(noisy[0, :64, :64].numpy(), 25)
    report("bm3d", bm3d.bm3d, noisy[0].numpy(), 25)
    for method in (
        tp.AdaptiveNLMeans(),
        tp.NLBayes(backend="tensor"),
        tp.EPLL(),
        tp.GMM(),
        tp.HDMI(),
    ):
        method(noisy[:, :32, :32], 25)
        print(f"{psnr(report(type(method).__name__, method, noisy, 25), clean):.2f} dB")
    for method in (tp.ProgressiveBayes(), tp.HBE(), tp.GMM()):
        tp.PLE(rounds=1).restore(Inpainting(0.8, 0)(clean[:, :32, :32], 0).seen[0])
        label = f"{type(method).__name__}, 80% missing"
        print(f"{psnr(report(label, method.restore, seen, variance=False).image, clean):.2f} dB")


def em(data: Path) -> None:
    """Three rounds on 100,000 patches of 8 x 8 with 40 components, from one start."""
    from sklearn.mixture import GaussianMixture

    picture = with_noise(pictures(data / "set12")[7], 10)
    geometry = Patches.of(picture, 8)
    patches = geometry.extract(picture, geometry.sample(100_000))
    start = tp.GaussianMixture.fit(patches[::2], 40, rounds=2).double()
    ours = report("ours", tp.GaussianMixture.fit, patches, start, rounds=3, tolerance=0)
    given = (start.weights / start.weights.sum(), start.means, start.covariances.inverse())
    names = ("weights_init", "means_init", "precisions_init")
    peer = GaussianMixture(
        40,
        max_iter=3,
        tol=0,
        init_params="random",
        **{n: v.numpy() for n, v in zip(names, given, strict=True)},
    )
    with warnings.catch_warnings(action="ignore"):
        report("scikit-learn, with its closing E-step", peer.fit, patches.double().numpy())
    print(f"likelihoods: {ours.log_likelihoods[-1]:.4f}, {peer.lower_bound_:.4f}")


def fusion(data: Path) -> None:
    """NLBayes with fusion on Lena, 512 x 512, with patches of 10 x 10."""
    noisy = with_noise(pictures(data / "set12")[7], 30)
    tp.NLBayes()(noisy[:, :64, :64], 30)
    report("fusion", tp.NLBayes(patch_size=10, aggregation="fusion"), noisy, 30)


def size(_: Path) -> None:
    """Growth with the number of pixels, and the cost of tiling."""
    tp.denoise(large(64, 64), 25, "fast")
    for height, width in ((1000, 1000), (4000, 6000)):
        noisy = large(height, width).add_(torch.randn(3, height, width), alpha=25)
        report(f"fast, colour, {height * width / 1e6:g} MP", tp.denoise, noisy, None, "fast")
    for height, width in ((512, 512), (1024, 2560)):
        report(
            f"NLBayes, {height} x {width}",
            tp.NLBayes(),
            with_noise(large(height, width)[:1], 25),
            25,
        )
    clean = large(512, 512)[:1]
    for tile in (None, 128):
        result = tp.ProgressiveBayes(tile=tile)(with_noise(clean, 25), 25)
        seam = (torch.arange(512) + 2) % 128 < 4
        on_seams = psnr(result[..., seam], clean[..., seam])
        print(f"tile={tile}: {psnr(result, clean):.3f} dB, {on_seams:.3f} on seams")


def estimate(data: Path) -> None:
    """Four megapixels of a camera's noise: seconds for the estimate, and for `balanced` with it."""
    crops = [datasets.load(path) for path in sorted((data / "camera_noise").glob("*_real.png"))]
    photo = torch.cat([torch.cat((2 * crops)[4 * row : 4 * row + 4], 2) for row in range(4)], 1)
    tp.denoise(crops[0])
    noise, seconds, _ = measure(tp.estimate_noise, photo)
    print(f"estimate {seconds:.2f} s, balanced {measure(tp.denoise, photo, noise)[1]:.1f} s")
    print(f"white noise of a given sigma {measure(tp.denoise, photo, 8)[1]:.1f} s")


def hole(_: Path) -> None:
    """A hole of 200 x 200 in colour."""
    tp.inpaint(large(64, 64), torch.eye(64) > 0)
    for height, width in ((1000, 1000), (3000, 4000)):
        missing = torch.zeros(height, width, dtype=torch.bool)
        missing[600:800, 600:800] = True
        report(
            f"{height * width / 1e6:g} MP", tp.inpaint, large(height, width), missing, texture=False
        )


def cluster(_: Path) -> None:
    """A Zarr volume of 4 GiB, for workers of 1.5 GiB. Its top is noise, the rest empty."""
    import zarr
    from distributed import LocalCluster

    from torchpatch.cli.main import main

    limit, settings = (
        3 * 2**29,
        {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None},
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(memory_limit=limit, **settings) as workers,
    ):
        source = zarr.create_array(
            f"{folder}/in.zarr", shape=(512, 1024, 1024), chunks=(128,) * 3, dtype="f8"
        )
        source[:64, :256, :256] = torch.randn(64, 256, 256).numpy()
        words = [
            "--ndim",
            "3",
            "--quality",
            "fast",
            "--sigma",
            "1",
            "--scheduler",
            workers.scheduler_address,
        ]
        print(
            "status",
            report(
                "streamed",
                main,
                ["denoise", f"{folder}/in.zarr", "-o", f"{folder}/out.zarr", *words],
            ),
        )


if __name__ == "__main__":
    run_sections(__doc__, methods, em, fusion, size, estimate, hole, cluster)
