"""Large holes: texture, error, error bars and speed, beside OpenCV and scikit-image."""

import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
import torch
from matplotlib.figure import Figure
from measuring import measure, pictures, run_sections
from skimage.restoration import inpaint_biharmonic
from torch import Tensor
from torchvision.utils import save_image

import torchpatch as tp
from torchpatch.experiments import datasets

TEXTURED = 6.0  # The least mean gradient, in grey levels a pixel, of a hole that counts.
SHEET = Path("holes.png")
FIGURE = Path(__file__).resolve().parents[2] / "docs" / "images" / "holes.jpg"
CORNERS = {"flowers": (265, 376), "path": (165, 90), "reflect": (185, 260)}  # In train_cc0.


def disc(space: tuple[int, ...], diameter: int) -> Tensor:
    """Return a round hole in the middle of a picture."""
    rows, columns = (torch.arange(length) - (length - 1) / 2 for length in space)
    return rows[:, None].hypot(columns) < diameter / 2


def gradient(picture: Tensor, hole: Tensor) -> float:
    """Return the mean length of the brightness's gradient in the hole."""
    return float(torch.hypot(*torch.gradient(picture.mean(0)))[hole].mean())


def opencv(flag: int) -> Callable[[Tensor, Tensor], Tensor]:
    """Return one of OpenCV's methods."""

    def fill(picture: Tensor, hole: Tensor) -> Tensor:
        pixels = np.ascontiguousarray(picture.permute(1, 2, 0).byte().numpy())
        return torch.from_numpy(cv2.inpaint(pixels, hole.byte().numpy(), 3, flag)).permute(2, 0, 1)

    return fill


def biharmonic(picture: Tensor, hole: Tensor) -> Tensor:
    """Run scikit-image's method."""
    return torch.from_numpy(inpaint_biharmonic(picture.numpy(), hole.numpy(), channel_axis=0))


FILLS = {
    "texture": tp.inpaint,
    "texture=False": lambda picture, hole: tp.inpaint(picture, hole, texture=False),
    "OpenCV Telea": opencv(cv2.INPAINT_TELEA),
    "OpenCV Navier-Stokes": opencv(cv2.INPAINT_NS),
    "scikit-image": biharmonic,
}


def textured(data: Path) -> list[tuple[Tensor, Tensor]]:
    """Return the CBSD68 pictures whose middle has texture, each with a hole of 70 pixels there."""
    pairs = [(clean, disc(clean.shape[1:], 70)) for clean in pictures(data / "cbsd68")]
    return [pair for pair in pairs if gradient(*pair) >= TEXTURED]


def round_holes(data: Path) -> None:
    """Holes of 70 pixels in CBSD68. holes.png shows the truth, and then each row's fill."""
    scores, panels = defaultdict(list), []
    for clean, hole in textured(data):
        top, left = (length // 2 - 64 for length in hole.shape)
        panels.append(clean[:, top : top + 128, left : left + 128])
        for name, fill in FILLS.items():
            started = time.process_time()
            filled = fill(clean * ~hole, hole).float()
            seconds = time.process_time() - started
            psnr = 10 * torch.log10(255**2 / (filled - clean)[:, hole].square().mean())
            scores[name].append([gradient(filled, hole) / gradient(clean, hole), psnr, seconds])
            panels.append(filled[:, top : top + 128, left : left + 128])
    save_image(torch.stack(panels) / 255, SHEET, nrow=2 * (len(FILLS) + 1))
    smooth = torch.tensor(scores["texture=False"])[:, 1]
    print(f"{len(smooth)} pictures: mean (least to most)")
    for name, rows in scores.items():
        ratio, psnr, seconds = torch.tensor(rows).T
        loss = smooth - psnr
        print(
            f"{name:22} gradient {ratio.mean():.2f} ({ratio.min():.2f} to {ratio.max():.2f}), "
            f"{psnr.mean():.2f} dB, under the smooth fill by {loss.mean():.2f} "
            f"({loss.min():.2f} to {loss.max():.2f}), {seconds.mean():.2f} CPU s"
        )


def intervals(data: Path) -> None:
    """The share of those holes' pixels whose truth lies in the 90% interval."""
    shares = []
    for clean, hole in textured(data):
        seen = tp.Observation(clean * ~hole, tp.operators.Mask(~hole), tp.noise.White(0.0))
        result = tp.restore(seen, texture=True)
        inside = (result.image - clean).abs() < 1.645 * result.variance.sqrt()
        shares.append(float(inside[:, hole].float().mean()))
    print(f"mean {np.mean(shares):.2f}, from {min(shares):.2f} to {max(shares):.2f}")


def large(data: Path) -> None:
    """One hole in 12 megapixels, tiled from a photograph."""
    photo = datasets.packaged("coffee").repeat(1, 8, 7)[:, :3000, :4000].byte()
    tp.inpaint(photo[:, :64, :64], disc((64, 64), 20))
    for diameter in (70, 300, 1000):
        hole = disc((3000, 4000), diameter)
        for name in ("texture", "OpenCV Telea"):
            started = time.process_time()
            _, seconds, memory = measure(FILLS[name], photo, hole)
            spent = f"{seconds:.1f} s, {time.process_time() - started:.1f} CPU s, {memory:.0f} MiB"
            print(f"{diameter:5} pixels, {name:13} {spent}", flush=True)


def figure(data: Path) -> None:
    """The picture in docs/tasks/inpainting.md."""
    shown = ("texture", "texture=False", "OpenCV Telea", "scikit-image")
    page, hole = Figure(figsize=(10.4, 6.5), layout="constrained"), disc((200, 200), 70)
    rows = page.subplots(len(CORNERS), 1 + len(shown))
    for row, (name, (top, left)) in zip(rows, CORNERS.items(), strict=True):
        photo = datasets.load(data / "train_cc0" / f"{name}-lossless.png")
        seen = photo[:, top : top + 200, left : left + 200] * ~hole
        for axes, picture in zip(row, [seen, *(FILLS[n](seen, hole) for n in shown)], strict=True):
            axes.imshow(picture.clamp(0, 255).permute(1, 2, 0).byte(), interpolation="nearest")
            axes.set_axis_off()
    for axes, title in zip(rows[0], ("seen", "tp.inpaint", *shown[1:]), strict=True):
        axes.set_title(title, fontsize=10)
    page.savefig(FIGURE, dpi=100, pil_kwargs={"quality": 80})


if __name__ == "__main__":
    run_sections(__doc__, round_holes, intervals, large, figure)
