"""The scoreboard's rows. They use the public interface alone, so that any release can run them."""

import logging
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from phantoms import diffusion, head, with_rician_noise
from PIL import Image
from scipy import ndimage
from torch import Tensor

import torchpatch as tp
from torchpatch.operators import Blur, Downsample, FourierSampling, Mask, Mosaic

logging.getLogger("torchpatch").setLevel(logging.ERROR)


class Case(NamedTuple):
    """A call, and the truth that its result is scored against where `scored` selects."""

    restore: Callable[[], Any]
    truth: Any
    peak: float = 255.0
    scored: Any = ...

    def psnr(self, result: Any) -> float:
        """Return the result's PSNR, after clipping it to the peak."""
        result = torch.as_tensor(getattr(result, "image", result)).clamp(0, self.peak)
        error = (result.double() - torch.as_tensor(self.truth))[self.scored]
        return float(10 * (self.peak**2 / error.square().mean()).log10())


def centre(path: Path, side: int) -> Tensor:
    """Return a file's central square, as `(channels, H, W)` on 0 to 255."""
    pixels = torch.tensor(np.atleast_3d(Image.open(path))).movedim(-1, 0).float()
    top, left = (max(length - side, 0) // 2 for length in pixels.shape[1:])
    return pixels[:, top : top + side, left : left + side].contiguous()


def pictures(data: Path, count: int, side: int = 256, colour: bool = False) -> list[Tensor]:
    """Return crops of pictures that are spread over Set12, or over CBSD68."""
    files = sorted((data / ("cbsd68" if colour else "set12")).iterdir())
    return [centre(file, side) for file in files[:: len(files) // count][:count]]


def noisy(clean: Tensor, sigma: float, seed: int = 0) -> Tensor:
    """Add white noise."""
    noise = np.random.default_rng(seed).standard_normal(clean.shape, np.float32)
    return clean + sigma * torch.from_numpy(noise)


def chance(shape: tuple[int, ...], share: float, seed: int = 0) -> Tensor:
    """Return a random mask."""
    return torch.from_numpy(np.random.default_rng(seed).random(shape) < share)


def counts(light: Tensor, seed: int = 0) -> Tensor:
    """Draw photon counts."""
    return torch.from_numpy(np.random.default_rng(seed).poisson(light.clamp(min=0))).float()


def shake(data: Path, index: int) -> Tensor:
    """Return one of Levin's kernels."""
    return torch.from_numpy(np.loadtxt(data / f"kernels/levin{index % 4 + 1}.txt"))


def each(make: Callable[..., Callable[[], Any]], count: int, **crops: Any) -> Callable[..., Any]:
    """Return the row in which `make(clean, seed, data)` gives the call for each picture."""
    return lambda data: [
        Case(make(clean, seed, data), clean)
        for seed, clean in enumerate(pictures(data, count, **crops))
    ]


def batch(make: Callable[..., Callable[[], Any]], side: int = 64) -> Callable[..., Any]:
    """Return the row in which all of Set12 is one batch of crops."""

    def row(data: Path) -> list[Case]:
        clean = torch.stack(pictures(data, 12, side))
        return [Case(make(clean, 0, data), clean)]

    return row


def white(x: Tensor, seed: int, _: Path, sigma: float | None = 25, **how: Any) -> Any:
    """Denoise at sigma 25, given or not."""
    return partial(tp.denoise, noisy(x, 25, seed), sigma, **how)


def spoilt(x: Tensor, seed: int, _: Path, kind: str) -> Any:
    """Denoise blind, where the noise is not white."""
    y = {
        "impulses": lambda: noisy(x, 5, seed).where(~chance(x.shape, 0.05, seed), 255),
        "stripes": lambda: noisy(x, 5, seed) + noisy(0 * x[..., :1], 10, seed),
        "speckle": lambda: x * noisy(0 * x, 0.3, seed).exp() / 1.046,
        "photons": lambda: 8 * counts(x / 8, seed),
    }[kind]()
    return partial(tp.denoise, y)


def modelled(x: Tensor, seed: int, _: Path, kind: str) -> Any:
    """Denoise under a given model."""
    if kind == "map":
        sigma = torch.linspace(5, 40, x.shape[-1]).expand(x.shape[-2:])
        return partial(tp.denoise, x + sigma * noisy(0 * x, 1, seed), sigma)
    if kind == "photons":
        return partial(tp.denoise, 30 * counts(x / 30, seed), tp.noise.PoissonGaussian(30))
    kernel = Blur.gaussian(0.8).kernel
    grain = Blur(kernel / kernel.norm())(noisy(0 * x, 15, seed))
    return partial(tp.denoise, x + grain, tp.noise.Correlated.from_kernel(kernel, 15))


def with_variance(x: Tensor, seed: int, _: Path) -> Any:
    """Denoise, and work out the variance too."""
    return partial(tp.restore, tp.Observation(noisy(x, 25, seed), noise=tp.noise.White(25)))


def gaps(x: Tensor, seed: int, _: Path, share: float = 0.7, sigma: float = 0, **how: Any) -> Any:
    """Inpaint scattered pixels."""
    return partial(tp.inpaint, noisy(x, sigma, seed), chance(x.shape[-2:], share), sigma, **how)


def holes(x: Tensor, _: int, __: Path, texture: bool = False) -> Any:
    """Inpaint two holes and a scratch."""
    missing = torch.zeros(x.shape[-2:], dtype=torch.bool)
    missing[20:44, 30:54] = missing[-50:-30, -60:-30] = missing[24:27, 60:110] = True
    return partial(tp.inpaint, x, missing, texture=texture)


def blurred(x: Tensor, seed: int, data: Path, boundary: str = "unknown", **how: Any) -> Any:
    """Undo a measured shake."""
    kernel = shake(data, seed)
    y = noisy(Blur(kernel, boundary)(x), 2.55, seed)
    return partial(tp.deblur, y, kernel, 2.55, boundary, **how)


def blurred_counts(x: Tensor, seed: int, _: Path) -> Any:
    """Deconvolve photon counts."""
    blur = Blur.gaussian(1.5)
    return partial(tp.deblur, counts(blur(x), seed), blur, tp.noise.PoissonGaussian(1))


def zoom(x: Tensor, _: int, __: Path, antialias: bool = True, **how: Any) -> Any:
    """Enlarge by two."""
    small = Downsample(2, antialias=antialias)(x)
    return partial(tp.upscale, small, 2, 0, antialias=antialias, **how)


def mosaic(x: Tensor, seed: int, _: Path, **how: Any) -> Any:
    """Demosaic, and measure the noise."""
    return partial(tp.demosaic, noisy(Mosaic()(x), 3, seed), **how)


def exposures(x: Tensor, seed: int, _: Path, **how: Any) -> Any:
    """Merge four exposures from one shot."""
    camera = tp.Camera(gain=1, read_variance=9, black_level=64, saturation=1023)
    exposure = camera.exposures(x.shape[-2:], [0.5, 2, 8, 32], seed=seed)
    return partial(tp.hdr, camera.capture(x, exposure, seed=seed), exposure, camera, **how)


def captures(x: Tensor, seed: int, _: Path, **how: Any) -> Any:
    """Restore from a blurred capture and a noisy one with gaps."""
    blur, mask = Blur.gaussian(1.5), Mask(chance(x.shape[-2:], 0.7))
    soft = tp.Observation(noisy(blur(x), 2, seed), blur, tp.noise.White(2))
    sharp = tp.Observation(noisy(x, 15, seed + 9), mask, tp.noise.White(15))
    return partial(tp.restore, soft, sharp, variance=False, **how)


def burst(x: Tensor, seed: int, _: Path) -> Any:
    """Fuse five frames that drift."""
    shifts = [(0, 1.3 * n, -0.8 * n) for n in range(5)]
    frames = np.stack([ndimage.shift(x, shift, mode="reflect") for shift in shifts])
    return partial(tp.fuse, noisy(torch.from_numpy(frames), 25, seed))


def k_space(x: Tensor, seed: int, _: Path) -> Any:
    """Restore from 40% of the rows of k-space."""
    rows = chance((x.shape[1], 1), 0.3, seed)
    rows[len(rows) // 2 - 8 : len(rows) // 2 + 8] = True
    sampling = FourierSampling(rows)
    seen = tp.Observation(sampling(noisy(x, 2, seed)), sampling, tp.noise.White(2))
    return lambda: tp.restore(seen, variance=False).image.abs()


def real(data: Path, folder: str, side: int = 256, **how: Any) -> Iterator[Case]:
    """Denoise real captures blind."""
    files = sorted((data / folder).glob("*_real.*"))
    for file in files[:: len(files) // 6][:6]:
        truth = centre(file.with_name(file.name.replace("_real", "_mean")), side)
        yield Case(partial(tp.denoise, centre(file, side), **how), truth)


def real_batch(data: Path) -> Iterator[Case]:
    """Denoise small crops of phone pictures as one batch."""
    files = sorted((data / "phone_crops").glob("*_real.*"))[::5]
    truths = [centre(file.with_name(file.name.replace("_real", "_mean")), 64) for file in files]
    yield Case(
        partial(tp.denoise, torch.stack([centre(f, 64) for f in files])), torch.stack(truths)
    )


def large(data: Path, blind: bool) -> Iterator[Case]:
    """Denoise a picture that needs tiles."""
    if blind:
        y, x = (
            centre(data / f"camera_noise/d800_iso6400_1_{n}.png", 512) for n in ("real", "mean")
        )
        yield Case(partial(tp.denoise, y.repeat(1, 3, 3)), x.repeat(1, 3, 3))
    else:
        x = centre(data / "set12/10.png", 512).repeat(1, 3, 3)
        yield Case(partial(tp.denoise, noisy(x, 25), 25), x)


def real_shake(data: Path) -> Iterator[Case]:
    """Deblur Levin's captures blind. The kernel's centre is open, so the best shift is scored."""

    def aligned(blurred: np.ndarray, sharp: np.ndarray) -> np.ndarray:
        result = tp.deblur(blurred)
        shifts = [(i, j) for i in range(-6, 7) for j in range(-6, 7)]
        moved = [np.roll(result, shift, (0, 1)) for shift in shifts]
        return min(moved, key=lambda one: np.square(one - sharp)[20:-20, 20:-20].sum())

    for file in sorted((data / "shake").glob("*.npz"))[::3]:
        blurred, sharp = (np.load(file)[name].astype("f4") for name in ("blurred", "sharp"))
        yield Case(partial(aligned, blurred, sharp), sharp, 1.0, np.s_[20:-20, 20:-20])


def signals(data: Path) -> Iterator[Case]:
    """Denoise rows of pictures, laid end to end."""
    for seed, x in enumerate(pictures(data, 3)):
        clean = x[0, ::8].flatten()
        yield Case(partial(tp.denoise, noisy(clean, 15, seed), 15, ndim=1), clean)


def volumes(_: Path, kind: str) -> Iterator[Case]:
    """Denoise simulated scans."""
    clean = diffusion((24, 24, 12), 24, 1000) if kind == "channels" else head((48, 48, 32))
    peak, y = float(clean.max()), with_rician_noise(clean, 0.08 * clean.max())
    noise = 0.08 * peak if kind == "white" else tp.noise.Rician(0.08 * peak)
    y = noisy(torch.from_numpy(clean).float(), noise) if kind == "white" else y
    yield Case(partial(tp.denoise, y, noise, ndim=3), clean, peak)


def stars(_: Path) -> Iterator[Case]:
    """Denoise a field of faint spots."""
    points = 900.0 * chance((1, 256, 256), 0.002)
    clean = 50 + Blur.gaussian(1.4)(points)
    yield Case(partial(tp.denoise, noisy(clean, 8), 8), clean)


QUALITIES = ("fast", "balanced", "best")
REAL_SETS = ("phone_noise", "camera_noise", "camera_jpeg", "microscopy")
METHODS = ("NLBayes", "AdaptiveNLMeans", "GMM", "HDMI", "EPLL", "PLE", "HBE")
ROWS: dict[str, Callable[[Path], Any]] = {
    **{f"white-{q}": each(partial(white, quality=q), 6) for q in QUALITIES},
    **{f"colour-{q}": each(partial(white, quality=q), 3, colour=True) for q in QUALITIES},
    "white-small": each(white, 12, side=96),
    "white-blind": each(partial(white, sigma=None), 6),
    "white-variance": each(with_variance, 6),
    "white-tensor": each(partial(white, method=tp.ProgressiveBayes(backend="tensor")), 2),
    "white-tiles": partial(large, blind=False),
    "white-signals": signals,
    **{f"volume-{k}": partial(volumes, kind=k) for k in ("white", "rician", "channels")},
    **{f"given-{k}": each(partial(modelled, kind=k), 3) for k in ("map", "photons", "correlated")},
    **{
        f"blind-{kind}": each(partial(spoilt, kind=kind), 3)
        for kind in ("impulses", "stripes", "speckle", "photons")
    },
    "stars": stars,
    **{f"real-{name}": partial(real, folder=name) for name in REAL_SETS},
    "real-fast": partial(real, folder="phone_noise", quality="fast"),
    "real-tiles": partial(large, blind=True),
    "inpaint-scattered": each(gaps, 3),
    "inpaint-noisy-colour": each(partial(gaps, share=0.5, sigma=10), 2, side=128, colour=True),
    "inpaint-holes": each(holes, 3),
    "inpaint-texture": each(partial(holes, texture=True), 3),
    "deblur": each(blurred, 4),
    "deblur-circular-colour": each(partial(blurred, boundary="circular"), 2, colour=True),
    "deblur-photons": each(blurred_counts, 2),
    "deblur-blind": real_shake,
    "upscale": each(zoom, 3),
    "upscale-decimated": each(partial(zoom, antialias=False), 3),
    "demosaic": each(mosaic, 3, colour=True),
    "hdr": each(exposures, 3, side=128),
    "captures": each(captures, 2, side=128),
    "fuse": each(burst, 3),
    "mri": each(k_space, 2, side=128),
    "batch-white": batch(white),
    "batch-large": batch(white, 256),
    "batch-real": real_batch,
    "batch-inpaint": batch(gaps),
    "batch-deblur": batch(blurred),
    "batch-upscale": batch(zoom),
    **{name: each(partial(white, method=getattr(tp, name)()), 2, side=128) for name in METHODS},
    "NLBayes-fusion": each(partial(white, method=tp.NLBayes(aggregation="fusion")), 2, side=96),
    "NLBayes-colour": each(partial(white, method=tp.NLBayes()), 3, colour=True),
    **{
        f"{name}-inpaint": each(partial(gaps, share=0.5, method=getattr(tp, name)()), 2, side=96)
        for name in ("GMM", "PLE", "HBE")
    },
    "PLE-deblur": each(partial(blurred, method=tp.PLE()), 2, side=96),
    "PLE-captures": each(partial(captures, method=tp.PLE()), 1, side=96),
    "HBE-hdr": each(partial(exposures, method=tp.HBE()), 2, side=96),
    "HBE-upscale": each(partial(zoom, antialias=False, method=tp.HBE()), 2, side=96),
}


@cache
def cases_of(name: str, data: Path) -> list[Case]:
    """Return a row's cases. They are made once, outside the timed calls."""
    return list(ROWS[name](data))
