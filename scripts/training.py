"""What the fitting scripts share: simulated measurements, and the file of fitted constants."""

import io
import json
import math
import random
from pathlib import Path

import kornia
import numpy as np
import torch
from PIL import Image
from torch import Tensor

import torchpatch as tp
from torchpatch.backends import fused
from torchpatch.engine.capture import split_pictures
from torchpatch.engine.problem import Problem
from torchpatch.engine.restorer import evidence_of
from torchpatch.experiments import datasets
from torchpatch.methods import schedule
from torchpatch.operators import Blur, Downsample, Identity, Mask, Mosaic


def at_three_sizes(folder: Path) -> list[Tensor]:
    """Return a folder's pictures at full, half and a third of their size."""
    originals = [datasets.load(path) for path in datasets.picture_files(folder)]
    return [torch.nn.functional.avg_pool2d(p, zoom) for p in originals for zoom in (1, 2, 3)]


def random_box(clean: Tensor, side: int) -> tuple:
    """Return the more detailed of two random crops."""
    starts = [[random.randrange(n - side + 1) for n in clean.shape[1:]] for _ in range(2)]
    boxes = [(..., *(slice(start, start + side) for start in pair)) for pair in starts]
    return max(boxes, key=lambda box: float(clean[box].std()))


def develop(mosaic: Tensor, sharpening: float, saturation: float) -> Tensor:
    """Do as a camera does: demosaic, mix colours, encode gamma and sharpen."""
    linear = kornia.color.raw_to_rgb(mosaic[None], kornia.color.CFA.BG)
    linear = linear.mean(1, keepdim=True).lerp(linear, saturation).clamp(0, 1)
    encoded = kornia.color.linear_rgb_to_rgb(linear)
    smooth = kornia.filters.gaussian_blur2d(encoded, (7, 7), (1.2, 1.2))
    return 255 * (encoded + sharpening * (encoded - smooth))[0].clamp(0, 1)


def photograph(clean: Tensor) -> tuple[Tensor, Tensor]:
    """Return a simulated high-ISO JPEG of a picture, and the same without noise."""
    clean = clean[:, : clean.shape[1] // 2 * 2, : clean.shape[2] // 2 * 2]
    light = Mosaic("RGGB")(kornia.color.rgb_to_linear_rgb(clean / 255)) * random.uniform(0.3, 1)
    gain = math.exp(random.uniform(math.log(3e-4), math.log(3e-3)))
    noisy = light + (gain * light + (random.uniform(1, 4) * gain) ** 2).sqrt() * torch.randn_like(
        light
    )
    settings = random.uniform(0, 1.2), random.uniform(0.5, 1.3)
    file, pixels = io.BytesIO(), develop(noisy, *settings).round().byte().permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save(file, "JPEG", quality=random.randint(88, 99))
    decoded = torch.from_numpy(np.array(Image.open(file), np.float32)).permute(2, 0, 1)
    return decoded.contiguous(), develop(light, *settings)


def shake(size: int) -> Tensor:
    """Return the blur kernel of a random smooth path."""
    path = torch.randn(200, 2).cumsum(0).mul(0.3).add(torch.randn(2)).cumsum(0)
    path = (path - path.mean(0)) / (path - path.mean(0)).abs().max() * (size / 2 - 1.5)
    gaps = torch.arange(size) - size // 2 - path[..., None]
    rows, columns = (-gaps.square() / 0.5).exp().unbind(1)
    return rows.T @ columns / (rows.T @ columns).sum()


def simulate(kind: str, clean: Tensor, variant: int) -> tuple[tp.Observation, Tensor]:
    """Return one of several observations of a kind, and the picture behind it."""
    if kind == "camera":
        noisy, truth = photograph(clean)
        return tp.Observation(noisy, noise=tp.estimate_noise(noisy, "correlated")), truth
    space = clean.shape[1:]
    if kind == "gaps":
        kept, sigma = [(0.5, 0), (0.12, 0), (0.25, 0), (0.3, 3), (0.8, 0), (0.6, 15), (1, 0)][
            variant % 7
        ]
        known = torch.rand(space) < kept
        if kept == 1:
            known[random_box(clean, random.choice([12, 24, 40]))] = False
        operator = Mask(known)
    elif kind == "mosaic":
        operator, sigma = Mosaic(), [0, 0, 5][variant % 3]
    elif kind == "mixed":
        blurs = [Blur(shake(15), "circular"), Blur(shake(21), "circular"), Blur(shake(13))]
        others = [(Downsample(2), 0.5), (Blur.gaussian(1.4), 2), (Blur(shake(17), "circular"), 7)]
        operator, sigma = [*((blur, 2.55) for blur in blurs), *others][variant % 6]
    else:
        operator, sigma = Identity(), [25, 10, 50, 15, 35, 5][variant % 6]
    data = operator(clean)
    return tp.Observation(
        data + sigma * torch.randn_like(data), operator, tp.noise.White(sigma)
    ), clean


def standard_problem(seen: tp.Observation, truth: Tensor) -> tuple[Problem, Tensor]:
    """Return an observation as methods see it, and the truth in its units."""
    evidence = evidence_of(split_pictures([seen], 2)[1][0])
    units = evidence.units()
    return evidence.problem(units, fused, torch.float32), (truth - units.centre) / units.scale


def inside(picture: Tensor, truth: Tensor) -> Tensor:
    """Cut away the margin that an unknown boundary adds."""
    rows, columns = ((n - m) // 2 for n, m in zip(picture.shape[-2:], truth.shape[1:], strict=True))
    return picture[..., rows : rows + truth.shape[1], columns : columns + truth.shape[2]]


def stored() -> dict:
    """Read the constants afresh: another fit may have ended meanwhile."""
    return json.loads(schedule.FITTED.read_text())


def store(name: str, constants: Tensor) -> None:
    """Write one entry, on a line of its own."""
    entries = stored() | {name: constants.double().round(decimals=6).tolist()}
    lines = (f'"{key}": {json.dumps(value)}' for key, value in sorted(entries.items()))
    schedule.FITTED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
