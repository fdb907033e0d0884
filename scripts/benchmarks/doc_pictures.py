"""Make the pictures in docs/images from scikit-image's freely licensed photographs."""

from pathlib import Path

import skimage.data
import torch
from matplotlib.figure import Figure
from measuring import with_noise
from PIL import Image, ImageDraw
from shakes import shake
from torch import Tensor

import torchpatch as tp
from torchpatch.aggregation import Fusion, Sparse, Uniform
from torchpatch.aggregation.names import NAMED
from torchpatch.experiments import datasets, simulations
from torchpatch.operators import Blur, FourierSampling

FOLDER = Path(__file__).resolve().parents[2] / "docs" / "images"


def save(name: str, panels: dict[str, Tensor]) -> None:
    """Write pictures on 0 to 255 side by side."""
    figure = Figure(figsize=(2.6 * len(panels), 2.85), layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        pixels = picture.clamp(0, 255).permute(1, 2, 0).expand(-1, -1, 3).byte()
        axes.imshow(pixels, interpolation="nearest")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(FOLDER / f"{name}.png", dpi=100)


def stretched(picture: Tensor) -> Tensor:
    """Scale a map so that it can be seen."""
    return 255 * picture / picture.quantile(0.99)


def restored(trial: simulations.Trial) -> Tensor:
    """Return the default method's result."""
    return trial.finish(tp.restore(*trial.seen)).image


def denoising(face: Tensor, man: Tensor) -> None:
    """Draw the denoising and aggregation pages' pictures."""
    noisy = with_noise(face, 30)
    result = tp.restore(tp.Observation(noisy))
    deviation = stretched(result.variance.mean(0, keepdim=True).sqrt())
    save("denoising", {"noisy": noisy, "restored": result.image, "standard deviation": deviation})

    noisy = with_noise(datasets.packaged("coins")[:, 90:250, 20:180], 15)
    result = tp.AdaptiveNLMeans().restore(tp.Observation(noisy))
    maps = {name: stretched(result.maps[name]) for name in ("variance", "occurrence")}
    save("maps", {"noisy": noisy, "restored": result.image} | maps)

    noisy = with_noise(man[:, :112, 48:], 30)
    save("aggregations", {name: tp.NLBayes(aggregation=name)(noisy, 30) for name in NAMED})
    noisy = with_noise(datasets.packaged("cell")[:, 250:550:2, 200:500:2], 25)
    inner = {"uniform": Uniform(), "fusion": Fusion(floor=0.003)}
    results = {n: tp.PLE(patch_size=10, aggregation=Sparse(a))(noisy, 25) for n, a in inner.items()}
    save(
        "sparse", {f"{n}, contrast x 3": 3 * x[:, 40:130, 25:115] - 60 for n, x in results.items()}
    )


def video() -> None:
    """Draw a clip that pans there and back, as an animation."""
    scene = datasets.packaged("astronaut")
    clean = torch.stack(
        [scene[:, 30 + 2 * t : 190 + 2 * t, 110 + 3 * t : 310 + 3 * t] for t in range(12)]
    )
    noisy = with_noise(clean, 35)
    panels = {
        "noisy": noisy,
        "frames alone": tp.denoise(noisy),
        "in time": tp.denoise(noisy, time_axis=0),
    }
    frames = []
    for row in torch.cat(list(panels.values()), 3).clamp(0, 255).byte().permute(0, 2, 3, 1):
        frames.append(Image.fromarray(row.numpy()))
        for place, title in enumerate(panels):
            ImageDraw.Draw(frames[-1]).text(
                (200 * place + 5, 3), title, stroke_width=1, stroke_fill="black"
            )
    rest = frames[1:] + frames[-2:0:-1]
    frames[0].save(
        FOLDER / "video.webp", save_all=True, append_images=rest, duration=80, quality=75
    )


def inverse_problems(face: Tensor, man: Tensor) -> None:
    """Draw the other tasks' pictures."""
    missing = torch.zeros(face.shape[1:], dtype=torch.bool)
    missing[:, :100] = torch.rand(len(missing), 100) < 0.7
    missing[140:143], missing[60:90, 150:180] = True, True
    save("inpainting", {"seen": face * ~missing, "filled": tp.inpaint(face, missing)})

    blur = Blur.motion(13, 30)
    blurred = with_noise(blur(man), 2.55)
    save("deblurring", {"blurred": blurred, "restored": tp.deblur(blurred, blur.kernel)})

    hand = Blur(shake(4, 13))
    blurred = with_noise(hand(face), 1.5).clamp(0, 255)
    found = tp.estimate_blur(blurred)
    kernel = torch.nn.functional.pad(255 * found.kernel / found.kernel.max(), (4,) * 4)[None]
    save(
        "blind", {"shaken": blurred, "kernel found": kernel, "restored": tp.deblur(blurred, found)}
    )

    small = simulations.Upscaling(2, True, 0)(man, 0)
    raw = simulations.Demosaicking("RGGB", 0)(face[:, 60:140, 60:140], 0)
    zoom = {"small": small.before, "zoomed": restored(small)}
    save("sampling", zoom | {"mosaic": raw.before, "demosaicked": restored(raw)})

    both = simulations.Captures(2.5, 1, 25, ["blurred", "noisy"])(man, 0)
    save(
        "captures", {"blurred": both.before, "noisy": both.seen[1].data, "together": restored(both)}
    )

    shot = simulations.SingleShot(True, None, 13)(man, 0)
    save("hdr", {"raw": shot.before, "log irradiance": restored(shot)})

    head = 255 * torch.from_numpy(skimage.data.shepp_logan_phantom()[None, ::2, ::2]).float().sqrt()
    ramp, lines = torch.linspace(-1, 1, 200), torch.arange(200) - 100
    coils = torch.stack(
        [((a + 1j * b) * ramp + b * ramp[:, None]).exp() for a in (-1, 1) for b in (-1, 1)]
    )
    sampled = ((lines % 3 == 0) | (lines.abs() < 12)).expand(200, 200)
    kspace = FourierSampling(sampled, coils / coils.norm(dim=0))(head)
    kspace += 8 * torch.randn_like(kspace) * sampled
    operator = FourierSampling.from_kspace(kspace)
    image = tp.restore(tp.Observation(kspace, operator, tp.noise.White(8))).image
    save("mri", {"zero filling": operator.adjoint(kspace).abs(), "restored": image.abs()})


if __name__ == "__main__":
    torch.manual_seed(0)
    crops = (
        datasets.packaged("astronaut")[:, 20:220, 130:330],
        datasets.packaged("camera")[:, 70:230, 170:330],
    )
    denoising(*crops)
    video()
    inverse_problems(*crops)
