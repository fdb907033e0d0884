"""Denoising simulated high-ISO mosaics of CBSD68, blind, beside their planes as channels."""

from pathlib import Path

import numpy as np
import torch
from measuring import pictures, run_sections
from torch import Tensor
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

import torchpatch as tp
from torchpatch.observation.filter_array import FilterArray
from torchpatch.training.recipes.trials import X_TRANS

BALANCE = torch.tensor([0.5, 1.0, 0.6])
GAIN, BLACK, READ = 8, 512, 2.5  # Counts for a photon, and the read noise in photons.


def _shown(light: Tensor) -> Tensor:
    light = light.clamp(0, 1)
    return 255 * torch.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def _scores(picture: Tensor, array: FilterArray, peak: int, seed: int) -> list[float]:
    picture = picture[:, : picture.shape[1] // 6 * 6, : picture.shape[2] // 6 * 6] / 255
    linear = torch.where(picture < 0.04045, picture / 12.92, ((picture + 0.055) / 1.055) ** 2.4)
    colours, rng = array.colours(picture).long(), torch.Generator().manual_seed(seed)
    light, white = linear.gather(0, colours[None]), peak * BALANCE[colours]
    photons = torch.poisson(light * white, rng) + READ * torch.randn(light.shape, generator=rng)
    counts = (BLACK + GAIN * photons).round()
    planes = tp.denoise(pixel_unshuffle(counts, array.period), channel_axis=0)
    results = counts, pixel_shuffle(planes, array.period), tp.denoise(counts, pattern=array.letters)
    errors = (_shown((one - BLACK) / GAIN / white) - _shown(light) for one in results)
    return [float(10 * (255**2 / error.square().mean()).log10()) for error in errors]


def quality(data: Path) -> None:
    """Every fourth picture's PSNR after the sRGB curve: the input, planes, and the mosaic."""
    clean = pictures(data / "cbsd68")[::4]
    for name, pattern in (("Bayer", "RGGB"), ("X-Trans", X_TRANS)):
        for peak in (100, 600):
            rows = [_scores(one, FilterArray.of(pattern), peak, n) for n, one in enumerate(clean)]
            print(f"{name}, white at {peak} photons:", *np.mean(rows, 0).round(2), flush=True)


if __name__ == "__main__":
    run_sections(__doc__, quality)
