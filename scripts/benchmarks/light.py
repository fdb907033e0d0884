"""Deconvolution beside Richardson-Lucy, photometry, and captures of real micrographs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
import torch
from measuring import measure, run_sections
from numpy.typing import NDArray
from scipy import ndimage, signal
from skimage.restoration import richardson_lucy

import torchpatch as tp
from torchpatch.experiments import datasets
from torchpatch.experiments.metrics import psnr

Array = NDArray[np.float32]

MOST_ROUNDS = 500
SKY, STAR_WIDTH, APERTURE = 100.0, 1.3, 4.5


def bell(widths: tuple[float, ...]) -> Array:
    """Return a Gaussian PSF."""
    point = np.zeros([2 * int(3.5 * width) + 1 for width in widths], np.float32)
    point[tuple(length // 2 for length in point.shape)] = 1
    return ndimage.gaussian_filter(point, widths, mode="constant")


def specimen(kind: str, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Return thin filaments or small spots, with a peak of one."""
    scene, limits = np.zeros(shape), np.array(shape)
    if kind == "spots":
        places = rng.integers(0, limits, (scene.size // 500, len(shape)))
        scene[tuple(places.T)] = rng.uniform(0.2, 1, len(places))
    for _ in range(14 if kind == "filaments" else 0):
        heading = rng.normal(size=len(shape)) + rng.normal(0, 0.03, (600, len(shape))).cumsum(0)
        steps = heading / np.linalg.norm(heading, axis=1, keepdims=True) / 4
        path = (rng.uniform(0, limits) + steps.cumsum(0)).astype(int) % limits
        np.add.at(scene, tuple(path.T), rng.uniform(0.3, 1))
    scene = ndimage.gaussian_filter(scene, 0.7)
    return np.float32(scene / scene.max())


def lucy(data: Array, kernel: Array) -> Iterator[Array]:
    """Yield Richardson-Lucy's estimates, with the data's borders mirrored."""
    margin = [
        (n // 2,) * 2 if 2 * n < m else (0, 0)
        for n, m in zip(kernel.shape, data.shape, strict=True)
    ]
    padded = np.pad(data, margin, "reflect")
    inside = tuple(slice(a, a + n) for (a, _), n in zip(margin, data.shape, strict=True))
    estimate = np.full_like(padded, padded.mean())
    for _ in range(MOST_ROUNDS):
        ratio = padded / (signal.fftconvolve(estimate, kernel, "same") + 1e-12)
        estimate = estimate * signal.fftconvolve(ratio, np.flip(kernel), "same")
        yield estimate[inside]


def cases(seed: int) -> Iterator[tuple[str, Array, Array, Array]]:
    """Yield a name, photon counts, the PSF and the truth. The peak is the blurred picture's."""
    rng = np.random.default_rng(seed)
    for shape, widths in (((192, 192), (2.0, 2.0)), ((24, 64, 64), (2.5, 1.4, 1.4))):
        for kind in ("filaments", "spots"):
            scene, kernel = specimen(kind, shape, rng), bell(widths)
            for peak in (20, 200, 2000):
                truth = scene * peak / ndimage.convolve(scene, kernel).max() + peak / 100
                counts = np.float32(
                    rng.poisson(
                        signal.fftconvolve(
                            np.pad(truth, [(n // 2,) * 2 for n in kernel.shape], "symmetric"),
                            kernel,
                            "valid",
                        ).clip(0)
                    )
                )
                yield f"{len(shape)}-d {kind}, {peak}", counts, kernel, truth


def simulated(data: Path) -> None:
    """Blind. PSNR and seconds: ours, then Richardson-Lucy at its best count and for 500 rounds."""
    tp.deblur(np.ones((40, 40)) + np.eye(40), bell((1, 1)), 0.1, nonnegative=True)
    for name, counts, kernel, truth in cases(1):

        def score(estimate: Array, truth: Array = truth) -> float:
            return 20 * np.log10(truth.max() / np.sqrt(np.mean((estimate - truth) ** 2)))

        ours, seconds, _ = measure(tp.deblur, counts, kernel, ndim=counts.ndim)
        theirs, their_seconds, _ = measure(lambda y, k: max(map(score, lucy(y, k))), counts, kernel)
        row = f"{score(ours):.2f} in {seconds:.1f} s, {theirs:.2f} in {their_seconds:.1f} s"
        print(f"{name}: {row}; least value {ours.min():.2g}", flush=True)


def bars(data: Path) -> None:
    """Blind. Correlation with the truth, and seconds: ours, and 500 rounds of scikit-image's."""
    names = ("data", "kernel", "actual")
    stack, kernel, truth = (
        np.float32(tifffile.imread(data / f"deconvolution_3d/bars/{name}.tif")) for name in names
    )
    kernel /= kernel.sum()
    for result, seconds, _ in (
        measure(tp.deblur, stack, kernel, ndim=3),
        measure(richardson_lucy, stack, kernel, MOST_ROUNDS, clip=False),
    ):
        agreement = np.corrcoef(result.ravel(), truth.ravel())[0, 1]
        print(f"{agreement:.3f} in {seconds:.1f} s, least value {result.min():.2g}", flush=True)


def photometry(data: Path) -> None:
    """Blind. Stars' mean flux in an aperture over the true one: denoised, deblurred."""
    rng, kernel = np.random.default_rng(1), bell((STAR_WIDTH,) * 2)
    places = np.mgrid[14:500:20, 14:500:20].reshape(2, -1) + rng.integers(-3, 4, (2, 625))
    disc = np.hypot(*np.mgrid[-5:6, -5:6]) <= APERTURE
    ratios = np.resize([5, 7, 10, 30, 300], 625)  # Signal to noise, of the matched filter.
    noise = SKY / (kernel**2).sum()
    scene = np.zeros((512, 512))
    scene[tuple(places)] = ratios**2 / 2 + ratios * np.sqrt(ratios**2 / 4 + noise)
    counts = np.float32(rng.poisson(ndimage.convolve(scene, kernel) + SKY))

    def fluxes(picture: Array) -> Array:
        return ndimage.convolve(picture - SKY, np.float32(disc))[tuple(places)]

    results = [fluxes(tp.denoise(counts)), fluxes(tp.deblur(counts, kernel))]
    for ratio in np.unique(ratios):
        true = scene[tuple(places)][ratios == ratio].mean()
        shares = [f"{found[ratios == ratio].mean() / true:.3f}" for found in results]
        print(
            f"S/N {ratio}:",
            *shares,
            f"(the data {fluxes(counts)[ratios == ratio].mean() / true:.3f})",
        )


def captures(data: Path) -> None:
    """Four captures of each micrograph, blind: fused, and their mean denoised."""
    for path in sorted((data / "microscopy").glob("*_real.png")):
        names = ("real", "again2", "again3", "again4", "mean")
        *frames, truth = (datasets.load(Path(str(path).replace("real", n))) for n in names)
        fused = tp.restore(*map(tp.Observation, frames), variance=False).image
        mean = tp.denoise(torch.stack(frames).mean(0))
        print(f"{path.stem}: {psnr(fused, truth):.2f}, {psnr(mean, truth):.2f}", flush=True)


if __name__ == "__main__":
    run_sections(__doc__, simulated, bars, photometry, captures)
