"""Magnitude images and diffusion series, beside DIPY. All noise is Rician."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
from dipy.denoise.localpca import mppca
from dipy.denoise.nlmeans import nlmeans
from measuring import measure, run_sections
from phantoms import Array, diffusion, head, with_rician_noise

import torchpatch as tp

# Shape, directions, b, the signal-to-noise ratio of b = 0, the fibres' width, and whether in air.
SERIES = [
    ((10, 10, 10), 64, 1000, 20, 3, False),
    ((10, 10, 10), 30, 3000, 10, 0, False),
    ((12, 20, 20), 30, 1000, 10, 3, True),
    ((12, 20, 20), 48, 2000, 30, 0, False),
    ((12, 20, 20), 64, 3000, 30, 3, True),
]


def psnr(result: Array, clean: Array) -> float:
    """Return the PSNR at the clean data's peak."""
    return float(10 * np.log10(clean.max() ** 2 / np.mean((result - clean) ** 2)))


def compare(calls: dict[str, Callable[[], Array]], clean: Array, sigma: float) -> None:
    """Print each call's PSNR and seconds, and the mean of air in sigmas."""
    for name, call in calls.items():
        result, seconds, _memory = measure(call)
        air = f"  air {result[clean == 0].mean() / sigma:.2f}" if (clean == 0).any() else ""
        print(f"  {name:26} {psnr(result, clean):6.2f} dB {seconds:6.2f} s{air}", flush=True)


def denoise(noisy: Array, noise: tp.noise.Noise | None = None, quality: str = "balanced") -> Array:
    """Denoise a volume, or a series of them."""
    return tp.denoise(noisy, noise, quality, ndim=3)


def denoise_estimated(noisy: Array) -> Array:
    """Denoise under Rician noise of unknown strength."""
    return denoise(noisy, tp.estimate_noise(noisy, "rician", ndim=3))


def magnitude(data: Path) -> None:
    """Volumes at 5 and 10% of the peak: PSNR, seconds, and the mean of air in sigmas."""
    scan = nibabel.load(data / "mri/S0_10slices.nii.gz").get_fdata()[..., 0].T
    scan = scan * (scan > 0.02 * scan.max())  # Its own noise in the air is no part of the truth.
    denoise_estimated(with_rician_noise(head((16, 16, 16)), 0.1))
    for name, clean in {"phantom": head((48, 64, 64)), "S0_10slices": scan}.items():
        for share in (0.05, 0.1):
            sigma = share * clean.max()
            noisy, noise = with_rician_noise(clean, sigma), tp.noise.Rician(sigma)
            print(f"{name} {clean.shape} at {share:.0%}")
            calls = {
                "sigma given": partial(denoise, noisy, noise),
                "sigma estimated": partial(denoise_estimated, noisy),
                "fast": partial(denoise, noisy, noise, "fast"),
                "DIPY NL-means": partial(nlmeans, noisy, sigma, rician=True),
            }
            compare(calls, clean, sigma)


def by_mppca(noisy: Array) -> Array:
    """Run DIPY's MP-PCA, which takes the directions last."""
    return np.moveaxis(mppca(np.moveaxis(noisy, 0, -1), suppress_warning=True), -1, 0)


def series(_: Path) -> None:
    """Simulated diffusion series with crossing fibres: PSNR, seconds, and the mean of air."""
    denoise(with_rician_noise(diffusion((8, 8, 8), 12, 1000), 0.1))
    for shape, directions, b, ratio, width, air in SERIES:
        clean, sigma = diffusion(shape, directions, b, width, air), 1 / ratio
        noisy, fibres = with_rician_noise(clean, sigma), "smooth" if width else "random"
        print(f"{shape}, {directions} directions, b = {b}, SNR {ratio}, {fibres} fibres")
        calls = {
            "Rician given": partial(denoise, noisy, tp.noise.Rician(sigma)),
            "white given": partial(denoise, noisy, tp.noise.White(sigma)),
            "nothing given": partial(denoise, noisy),
            "DIPY MP-PCA": partial(by_mppca, noisy),
        }
        compare(calls, clean, sigma)


if __name__ == "__main__":
    run_sections(__doc__, magnitude, series)
