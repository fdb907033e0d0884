"""Quality on the tasks other than white-noise denoising, beside a peer or baseline for each."""

from pathlib import Path

import kornia
import numpy as np
import torch
from measuring import measure, pictures, run_sections, with_noise
from skimage import restoration
from torch import Tensor

import torchpatch as tp
from torchpatch.experiments.metrics import psnr
from torchpatch.experiments.simulations import Deblurring, Denoising, Inpainting
from torchpatch.operators import FourierSampling
from torchpatch.ops.conjugate_gradients import conjugate_gradients


def show(label: str, rows: list) -> None:
    """Print the mean of each column."""
    print(label, np.mean(rows, 0).round(3), flush=True)


def untouched(data: Path) -> None:
    """Clean pictures, denoised blind, against themselves."""
    for name in ("set12", "bsd68", "cbsd68"):
        scores = np.sort([psnr(tp.denoise(x), x) for x in pictures(data / name)])
        print(f"{name}: median {np.median(scores):.1f}, least", scores[:4].round(1), flush=True)


def deblurring(data: Path) -> None:
    """Set12's first four, a kernel each: ours, seconds, unknown boundary, bm3d's, seconds."""
    import bm3d

    np.trapz = np.trapezoid  # bm3d still uses the old name.
    rows = []
    for index, clean in enumerate(pictures(data / "set12")[:4]):
        task = Deblurring(str(data / f"kernels/levin{index + 1}.txt"), 2.55, "circular")
        (seen,) = task(clean, index).seen
        kernel = seen.operator.kernel
        tp.deblur(seen.data[:, :64, :64], kernel, 2.55, quality="fast")
        ours, seconds, _ = measure(tp.deblur, seen.data, kernel, 2.55, "circular")
        inner = (..., slice(16, -16), slice(16, -16))
        unknown = psnr(tp.deblur(seen.data[inner], kernel, 2.55), clean[inner])
        peer, theirs, _ = measure(
            bm3d.bm3d_deblurring, seen.data.permute(1, 2, 0).numpy() / 255, 0.01, kernel.numpy()
        )
        peer = torch.from_numpy(255 * peer).view_as(clean)
        rows.append((psnr(ours, clean), seconds, unknown, psnr(peer, clean), theirs))
        show(f"kernel {index + 1}", rows[-1:])
    show("mean", rows)


def intervals(data: Path) -> None:
    """Set12's first seven: 90% coverage overall, flat, at edges; nats over a constant variance."""
    blur = Deblurring(str(data / "kernels/levin2.txt"), 2.55, "unknown")
    for task in (Denoising(25), Inpainting(0.5, 0), blur):
        rows = []
        for index, clean in enumerate(pictures(data / "set12")[:7]):
            result = tp.restore(*task(clean, index).seen)
            unsure = result.variance > 0
            error, variance = (result.image - clean)[unsure].square(), result.variance[unsure]
            slope = kornia.filters.sobel(clean[None])[0][unsure]
            inside = (error <= 1.645**2 * variance).float()
            flat, edge = inside[slope <= slope.median()], inside[slope > slope.quantile(0.9)]
            gain = (error.mean().log() + 1 - (variance.log() + error / variance).mean()) / 2
            rows.append([inside.mean(), flat.mean(), edge.mean(), gain])
        show(type(task).__name__, rows)


def sense(operator: FourierSampling, kspace: Tensor, ridge: float) -> Tensor:
    """Return CG-SENSE with a Tikhonov term."""

    def apply(parts: Tensor) -> Tensor:
        picture = torch.view_as_complex(parts)
        return torch.view_as_real(operator.adjoint(operator(picture)) + ridge * picture)

    right = torch.view_as_real(operator.adjoint(kspace))
    return torch.view_as_complex(conjugate_gradients(apply, right, rounds=40).solution)


def mri(data: Path) -> None:
    """Magnitude PSNR with noise at 4% of the peak: ours, PLE, weighted sum, best CG-SENSE."""
    full = torch.from_numpy(np.load(data / "mri/brain_8coil_kspace.npy"))
    reference = FourierSampling.from_kspace(full).adjoint(full).abs()
    full, reference = full * (255 / reference.max()), reference * (255 / reference.max())
    noise = torch.randn(full.shape, dtype=full.dtype, generator=torch.Generator().manual_seed(0))
    lines = torch.arange(full.shape[2]) - full.shape[2] // 2
    for sampled in (lines == lines, (lines % 6 == 0) | (lines.abs() < 10)):
        kspace = (full + 10 * noise) * sampled
        operator = FourierSampling.from_kspace(kspace, centre=20)
        seen = tp.Observation(kspace, operator, tp.noise.White(10))
        images = [tp.restore(seen, method=m, variance=False).image for m in (None, tp.PLE())]
        best = max(
            psnr(sense(operator, kspace, r).abs(), reference) for r in np.geomspace(1e-3, 0.3, 9)
        )
        row = (*(psnr(x.abs(), reference) for x in (*images, operator.adjoint(kspace))), best)
        show(f"{1 / sampled.float().mean():.1f} times undersampled", [row])


def phantom(shape: tuple[int, int, int]) -> Tensor:
    """Return overlapping ellipsoids at any angle, some of them striped."""
    generator = torch.Generator().manual_seed(0)
    places = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), -1).float()
    volume = torch.full(shape, 60.0)
    for index in range(60):
        centre, radii, (level, *wave) = (torch.rand(n, generator=generator) for n in (3, 3, 4))
        turn = torch.linalg.qr(torch.randn(3, 3, generator=generator)).Q
        inside = ((places - centre * torch.tensor(shape)) @ turn / (3 + 22 * radii)).norm(
            dim=-1
        ) < 1
        stripes = 20 * (places @ torch.stack(wave)).sin() * (index % 3 == 0)
        volume = (40 + 170 * level + stripes).where(inside, volume)
    return volume


def volume(_: Path) -> None:
    """A 64 x 128 x 128 phantom at sigma 25: PSNR, seconds."""
    import bm4d

    clean = phantom((64, 128, 128))
    noisy = with_noise(clean, 25)
    tp.denoise(noisy[:8, :16, :16], 25, ndim=3)
    for name, call in {
        "fast": lambda: tp.denoise(noisy, 25, "fast", ndim=3),
        "balanced": lambda: tp.denoise(noisy, 25, ndim=3),
        "slice by slice": lambda: tp.denoise(noisy[:, None], 25)[:, 0],
        "bm4d": lambda: torch.from_numpy(bm4d.bm4d(noisy.numpy(), 25)),
    }.items():
        result, seconds, _memory = measure(call)
        show(name, [(psnr(result, clean), seconds)])


def trace(_: Path) -> None:
    """100,000 piecewise smooth samples at sigma 20: ours, best wavelet, best total variation."""
    generator, time = np.random.default_rng(0), np.arange(100_000)
    piece = np.searchsorted(np.sort(generator.integers(0, len(time), 500)), time)
    level, swing, rate, phase = generator.random((4, 501))[:, piece]
    clean = torch.from_numpy(70 + 115 * level + 50 * swing * np.sin(0.06 * rate * time + 7 * phase))
    noisy = with_noise(clean[None], 20)[0].numpy()
    wavelets = [
        restoration.denoise_wavelet(noisy, sigma, wavelet, mode, method=method)
        for sigma in (10, 15, 20, 25)
        for wavelet in ("haar", "db2", "sym4", "sym8")
        for mode in ("soft", "hard")
        for method in ("BayesShrink", "VisuShrink")
    ]
    variations = [restoration.denoise_tv_chambolle(noisy, w, 1e-6, 2000) for w in (40, 60, 90, 140)]
    groups = ([tp.denoise(noisy, 20, ndim=1)], wavelets, variations)
    show("PSNR", [[max(psnr(torch.from_numpy(x), clean) for x in group) for group in groups]])


def photons(data: Path) -> None:
    """Set12's first seven at a peak of 30: gain, mean brightness, PSNR, PSNR as white noise."""
    rows = []
    for index, clean in enumerate(pictures(data / "set12")[:7]):
        light = clean * 30 / clean.max()
        counts = torch.poisson(light, torch.Generator().manual_seed(index))
        model = tp.estimate_noise(counts, "poisson-gaussian")
        ours, white = (
            tp.denoise(counts, model),
            tp.denoise(counts, tp.estimate_noise(counts, "white")),
        )
        rows.append(
            (model.gain, ours.mean() / light.mean(), psnr(ours, light, 30), psnr(white, light, 30))
        )
    print("gains", np.round(rows, 3)[:, 0])
    show("mean", rows)


if __name__ == "__main__":
    run_sections(__doc__, untouched, deblurring, intervals, mri, volume, trace, photons)
