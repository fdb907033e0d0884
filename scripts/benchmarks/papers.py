"""Measure whether the papers' own ideas earn their scores."""

from pathlib import Path

import numpy as np
import torch
from fusion import contrast
from measuring import pictures, run_sections, with_noise
from torch import Tensor

import torchpatch as tp
from torchpatch.experiments.metrics import psnr
from torchpatch.operators import Blur, Downsample, Identity, Mask

SIGMAS = (0.5, 5, 25)


def score(method: tp.Restorer, clean: Tensor, *seen: tp.Observation) -> float:
    """Return the PSNR of a restoration."""
    return psnr(method.restore(*seen, variance=False).image, clean)


def one_more(data: Path) -> None:
    """The least gain from a second capture, for sigmas of 0.5, 5 and 25 in each, on two crops."""
    generator = torch.Generator().manual_seed(0)
    crops = [pictures(data / "set12")[index][:, 64:160, 80:176] for index in (0, 8)]
    masks = [Mask(torch.rand(96, 96, generator=generator) < 0.5) for _ in range(2)]
    sharp, blur = Identity(), Blur.gaussian(1.5)
    plain = {"sharp, sharp": (sharp, sharp)}
    pointwise = plain | {"sharp, masked": (sharp, masks[0])}
    gaps = {"masked, sharp": (masks[0], sharp), "masked, masked": tuple(masks)}
    mixed = {
        "sharp, blurred": (sharp, blur),
        "blurred, sharp": (blur, sharp),
        "masked, blurred": (masks[0], blur),
        "blurred, blurred": (blur, Blur.gaussian(2.5)),
        "sharp, smaller": (sharp, Downsample(2)),
    }
    cases = {
        **dict.fromkeys((tp.ProgressiveBayes, tp.PLE), pointwise | gaps | mixed),
        **dict.fromkeys((tp.HBE, tp.GMM), pointwise | gaps),
        **dict.fromkeys((tp.NLBayes, tp.AdaptiveNLMeans), pointwise),
        # A masked capture makes the noise a map, which is slow for these two.
        **dict.fromkeys((tp.HDMI, tp.EPLL), plain),
    }
    for make, pairs in cases.items():
        for name, operators in pairs.items():
            gains = np.min([_gains(make(), clean, *operators) for clean in crops], 0)
            print(
                f"{make.__name__:17}{name:17}{gains.min():6.2f}",
                gains.round(2).tolist(),
                flush=True,
            )


def _gains(method: tp.Restorer, clean: Tensor, *operators: tp.operators.Operator) -> list:
    firsts, seconds = (
        [
            tp.Observation(
                with_noise(operator(clean), sigma, seed), operator, tp.noise.White(sigma)
            )
            for sigma in SIGMAS
        ]
        for seed, operator in enumerate(operators)
    )
    both = np.array([[score(method, clean, one, other) for other in seconds] for one in firsts])
    return (both - np.array([[score(method, clean, one)] for one in firsts])).tolist()


def windows(data: Path) -> None:
    """Adaptive NL-means on Lena at sigma 20: PSNR; windows stopped in all, flat and edge pixels."""
    clean = pictures(data / "set12")[7]
    seen, busy = tp.Observation(with_noise(clean, 20, 7), noise=tp.noise.White(20)), contrast(clean)
    areas = (busy > -1, busy <= busy.quantile(0.25), busy >= busy.quantile(0.9))
    for rho in (1e3, 3, 2, 1):
        result = tp.AdaptiveNLMeans(rho=rho).restore(seen)
        stopped = (result.maps["window"] < 17).float()
        shares = ", ".join(f"{stopped[area].mean():.2%}" for area in areas)
        print(f"rho {rho:g}: {psnr(result.image, clean):.2f} dB, {shares}")
    variance = tp.AdaptiveNLMeans().restore(seen).variance
    print("pixels averaged, in effect:", [int((400 / variance[area]).median()) for area in areas])


if __name__ == "__main__":
    run_sections(__doc__, one_more, windows)
