"""What the fitting scripts share: simulated measurements, and the file of fitted constants."""

import io
import json
import math
import random
from pathlib import Path
from types import SimpleNamespace

import kornia
import numpy as np
import torch
from PIL import Image
from scenes import specimen
from torch import Tensor

import torchpatch as tp
from torchpatch.backends import fused, tensor
from torchpatch.engine.batch import ProblemBatch
from torchpatch.engine.mixing import evidence_of
from torchpatch.engine.stages.estimate import estimate
from torchpatch.engine.stages.validate import validate
from torchpatch.experiments import datasets
from torchpatch.methods.progressive import schedule
from torchpatch.methods.progressive.bayes import schedules_for
from torchpatch.operators import Blur, Downsample, Identity, Mask, Mosaic, Operator

# Matches carry no gradient, so the faster back end finds them.
BACKEND = SimpleNamespace(match=fused.match, filter_groups=tensor.filter_groups)


def at_three_sizes(folder: Path) -> list[Tensor]:
    """Return a folder's pictures at full, half and a third of their size."""
    originals = [datasets.load(path) for path in datasets.picture_files(folder)]
    return [torch.nn.functional.avg_pool2d(p, zoom) for p in originals for zoom in (1, 2, 3)]


def random_box(clean: Tensor, side: int) -> tuple:
    """Return the more detailed of two random crops."""
    starts = [[random.randrange(n - side + 1) for n in clean.shape[1:]] for _ in range(2)]
    boxes = [(..., *(slice(start, start + side) for start in pair)) for pair in starts]
    return max(boxes, key=lambda box: float(clean[box].std()))


def develop(
    mosaic: Tensor, sharpening: float, saturation: float, smoothing: float, contrast: float
) -> Tensor:
    """Do as a camera does: demosaic, mix colours, map tones, smooth colours and sharpen."""
    linear = kornia.color.raw_to_rgb(mosaic[None], kornia.color.CFA.BG)
    linear = linear.mean(1, keepdim=True).lerp(linear, saturation).clamp(0, 1)
    encoded = kornia.color.linear_rgb_to_rgb(linear)
    encoded = encoded.lerp(encoded.square() * (3 - 2 * encoded), contrast)
    luma = encoded.mean(1, keepdim=True)
    encoded = luma + kornia.filters.gaussian_blur2d(encoded - luma, (17, 17), (smoothing,) * 2)
    smooth = kornia.filters.gaussian_blur2d(encoded, (7, 7), (1.2, 1.2))
    return 255 * (encoded + sharpening * (encoded - smooth))[0].clamp(0, 1)


def photograph(clean: Tensor) -> tuple[Tensor, Tensor]:
    """Return a simulated high-ISO JPEG of a picture, and the same without noise."""
    # At a sensor's own resolution, a lens leaves far less detail than a downscaled picture has.
    zoom, (height, width) = random.uniform(1.2, 3), (n // 2 * 2 for n in clean.shape[1:])
    clean = clean[random_box(clean, math.ceil(min(height, width) / zoom))]
    clean = torch.nn.functional.interpolate(clean[None], (height, width), mode="bicubic")[0]
    clean = clean.clamp(0, 255)
    light = Mosaic("RGGB")(kornia.color.rgb_to_linear_rgb(clean / 255)) * random.uniform(0.3, 1)
    gain = math.exp(random.uniform(math.log(3e-4), math.log(3e-3)))
    noisy = light + (gain * light + (random.uniform(1, 4) * gain) ** 2).sqrt() * torch.randn_like(
        light
    )
    settings = (
        random.uniform(0, 1.2),
        random.uniform(0.7, 1.6),
        math.exp(random.uniform(-1, 1.6)),
        random.random(),
    )
    noisy, truth = develop(noisy, *settings), develop(light, *settings)
    if random.random() < 0.5:  # The camera's own noise reduction.
        reach = float((noisy - truth).std()) * random.uniform(3, 7)
        smooth = kornia.filters.bilateral_blur(noisy[None], (5, 5), reach, (1.2, 1.2))[0]
        noisy = noisy.lerp(smooth, random.uniform(0.4, 1))
    return as_jpeg(noisy, random.randint(88, 99)), truth


def as_jpeg(picture: Tensor, quality: int) -> Tensor:
    """Return a colour picture after compression."""
    file, pixels = io.BytesIO(), picture.round().byte().permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return torch.from_numpy(np.array(Image.open(file), np.float32)).permute(2, 0, 1).contiguous()


def grainy(clean: Tensor) -> Tensor:
    """Return a simulated scan of film, with grain of any size, strength and colour."""
    grain, width = torch.randn(clean.shape), random.uniform(0.2, 1.4)
    grain = grain.lerp(grain[:1], random.random() ** 2) * torch.rand(len(clean), 1, 1).add(0.7)
    grain = kornia.filters.gaussian_blur2d(grain[None], (9, 9), (width, width))[0]
    return (clean + grain / grain.std() * math.exp(random.uniform(1, 3.4))).round()


def trace(picture: Tensor, length: int) -> Tensor:
    """Return `(1, length)` on 0 to 255: smooth pieces with jumps, or rows of a picture."""
    if random.random() < 0.25:
        rows = picture.mean(0)[torch.randint(picture.shape[1], (length // 100,))]
        return rows.flatten()[None, :length]
    span, time = math.exp(random.uniform(3.5, 7.5)), torch.arange(length)
    jumps = torch.randint(length, (math.ceil(length / span),)).sort().values
    level, swing, rate, phase = torch.rand(4, len(jumps) + 1)[:, torch.searchsorted(jumps, time)]
    wave = (random.uniform(1, 20) / span * rate * time + 7 * phase).sin()
    return (70 + 115 * level + random.uniform(0, 70) * swing * wave)[None]


def shake(size: int) -> Tensor:
    """Return the blur kernel of a random smooth path."""
    path = torch.randn(200, 2).cumsum(0).mul(0.3).add(torch.randn(2)).cumsum(0)
    path = (path - path.mean(0)) / (path - path.mean(0)).abs().max() * (size / 2 - 1.5)
    gaps = torch.arange(size) - size // 2 - path[..., None]
    rows, columns = (-gaps.square() / 0.5).exp().unbind(1)
    return rows.T @ columns / (rows.T @ columns).sum()


def noise_kernel() -> Tensor:
    """Return a filter that makes white noise blotchy, streaked or wavy."""
    gaps, (across, along) = (
        torch.arange(-5.0, 6),
        (math.exp(random.uniform(-1.2, h)) for h in (0.3, 1)),
    )
    kernel = (-((gaps[:, None] / across) ** 2 + (gaps / along) ** 2) / 2).exp()
    kernel = kernel * (gaps * random.choice([0, 0, random.uniform(0.5, 2)])).cos()
    return kernel.T if random.random() < 0.5 else kernel


def simulate(kind: str, clean: Tensor, variant: int) -> tuple[list[tp.Observation], Tensor]:
    """Return one of several ways to observe a picture, and the truth behind it."""
    if kind == "camera":
        noisy, truth = photograph(clean) if random.random() < 0.8 else (grainy(clean), clean)
        return [tp.Observation(noisy, noise=tp.estimate_noise(noisy, "correlated"))], truth
    if kind == "correlated":
        clean, kernel = datasets.grey(clean) if random.random() < 0.5 else clean, noise_kernel()
        sigma = math.exp(random.uniform(1.6, 3.6))
        noisy = clean + sigma * Blur(kernel / kernel.norm(), "circular")(torch.randn_like(clean))
        return [tp.Observation(noisy, noise=tp.noise.Correlated.from_kernel(kernel, sigma))], clean
    if kind == "light":
        if variant % 3:
            scene = specimen(
                [clean.expand(3, -1, -1).permute(1, 2, 0).numpy() / 255],
                np.random.default_rng(variant),
                96,
            )
            clean = 255 * torch.from_numpy(scene[None, ..., 0])
        blur, light = (
            Blur.gaussian(random.uniform(0.8, 2.5)),
            clean * math.exp(random.uniform(-2.5, 2)),
        )
        return [
            tp.Observation(
                torch.poisson(blur(light).clamp(min=0)), blur, tp.noise.PoissonGaussian(1)
            )
        ], light
    if kind == "signal":
        clean = trace(clean, 20_000)
    space = clean.shape[1:]
    if kind == "gaps":
        kept, sigma = [(0.5, 0), (0.12, 0), (0.25, 0), (0.3, 3), (0.8, 0), (0.6, 15), (1, 0)][
            variant % 7
        ]
        known = torch.rand(space) < kept
        if kept == 1:
            known[random_box(clean, random.choice([12, 24, 40]))] = False
        operator = Mask(known)
    elif kind == "scattered":
        cases = [(0.5, 0), (0.2, 0), (0.3, 3), (0.4, 0), (0.12, 0), (0.6, 15), (0.25, 0)]
        kept, sigma = cases[variant % 7]
        operator = Mask(torch.rand(space) < kept)
    elif kind == "blur":
        kernels = [shake(size) for size in (15, 21, 21, 9, 17, 13)] + [Blur.gaussian(1.4).kernel]
        operator = Blur(kernels[variant % 7], "unknown" if variant % 2 else "circular")
        sigma = [2.55, 2.55, 2.55, 2.55, 7, 0.7, 2][variant % 7]
    elif kind == "mosaic":
        operator, sigma = Mosaic(), [0, 0, 5][variant % 3]
    elif kind == "mixed" and variant % 7 == 6:
        return [_observe(clean, Blur(shake(11)), 1.5), _observe(clean, Identity(), 12)], clean
    elif kind == "mixed":
        blurs = [
            Blur(shake(15), "circular"),
            Blur(shake(21), "circular"),
            Blur(shake(random.choice([7, 9, 13]))),
        ]
        others = [(Downsample(2), 0.5), (Blur.gaussian(1.4), 2), (Blur(shake(17), "circular"), 7)]
        operator, sigma = [*((blur, 2.55) for blur in blurs), *others][variant % 7]
    else:
        operator, sigma = Identity(), [25, 10, 50, 15, 35, 5][variant % 6]
    return [_observe(clean, operator, sigma)], clean


def any_blur(clean: Tensor) -> tp.Observation:
    """Observe a picture through a blur and noise of any strength."""
    size = random.randint(2, 6)
    kernel = torch.rand(size, size) ** 4 if random.random() < 0.6 else shake(3 * size + 3)
    return _observe(clean, Blur(kernel / kernel.sum()), math.exp(random.uniform(-0.5, 2.7)))


def _observe(clean: Tensor, operator: Operator, sigma: float) -> tp.Observation:
    data = operator(clean)
    noisy = data + sigma * torch.randn_like(data)
    return tp.Observation(noisy, operator, tp.noise.White(sigma), ndim=clean.ndim - 1)


def standard_problem(seen: list[tp.Observation], truth: Tensor) -> tuple[ProblemBatch, Tensor]:
    """Return observations as the batch of one that methods see, and the truth in its units."""
    evidence = evidence_of(estimate(validate(seen, 2).captures, tp.ProgressiveBayes()).captures)
    units = evidence.units()
    return evidence.problem(units, fused, torch.float32), ((truth - units.centre) / units.scale)[0]


def white_problem(noisy: Tensor, variance: Tensor, backend: object = BACKEND) -> ProblemBatch:
    """Return a batch of one picture that is in standard units already."""
    return ProblemBatch(noisy[None], variance.view([1] * (noisy.ndim + 1)), backend)


def traced(problem: ProblemBatch, quality: str) -> schedule.Trace:
    """Solve a batch of one with its usual schedule, before any refinement."""
    return schedules_for(problem, quality)[0].run(problem, schedule.Options(variance=True))


def inside(picture: Tensor, truth: Tensor) -> Tensor:
    """Cut away the margin that an unknown boundary adds."""
    if picture.shape[-truth.ndim :] == truth.shape:
        return picture
    rows, columns = ((n - m) // 2 for n, m in zip(picture.shape[-2:], truth.shape[1:], strict=True))
    return picture[..., rows : rows + truth.shape[1], columns : columns + truth.shape[2]]


def stored(name: str) -> list | None:
    """Read a schedule's constants afresh: another fit may have ended meanwhile."""
    return json.loads(schedule.FITTED.read_text()).get(name, {}).get("constants")


def store(name: str, fitted: Tensor | list[Tensor], field: str = "constants") -> None:
    """Write a schedule's `"constants"` or `"variance"`. Each schedule has a line of its own."""
    entries = json.loads(schedule.FITTED.read_text())
    rounded = [part.detach().double().round(decimals=6).tolist() for part in fitted]
    entries[name] = entries.get(name, {}) | {field: rounded}
    lines = (f'"{key}": {json.dumps(value)}' for key, value in sorted(entries.items()))
    schedule.FITTED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
