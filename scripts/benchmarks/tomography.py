"""Measure the manual's sparse-view CT example, and draw its picture."""

import re
import time

import skimage.data
import torch
from doc_pictures import FOLDER, save
from torch.nn import functional

import torchpatch as tp

SIDE, NORMAL_QUANTILE = 100, 1.6449
# The scene, the views, sigma, and how much finer the grid is that the data is simulated on.
CASES = (
    ("phantom", 24, 0.2, 1),
    ("phantom", 24, 0.02, 1),
    ("phantom", 24, 1.0, 1),
    ("phantom", 12, 0.2, 1),
    ("phantom", 24, 0.2, 4),
    ("photograph", 24, 0.2, 1),
)


def main() -> None:
    """Print a row for each case."""
    page: dict = {}
    text = (FOLDER.parent / "tasks/tomography.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), page)
    back_projected, psnr, radii = page["back_projected"], page["psnr"], torch.linspace(-1, 1, 400)
    panels = {
        "filtered back-projection": back_projected(page["radon"], page["sinogram"]),
        "restored": page["result"].image,
        "truth": page["truth"],
    }
    save("tomography", {name: 510 * picture for name, picture in panels.items()})
    photograph = torch.from_numpy(skimage.data.camera()[40:440, 60:460]) / 255
    scenes = {"phantom": page["phantom"]}
    scenes["photograph"] = photograph * (radii.hypot(radii[:, None]) < 0.97)
    for name, views, sigma, finer in CASES:
        radon, fine = page["Radon"](SIDE, views), page["Radon"](SIDE * finer, views)
        truth, source = (functional.avg_pool2d(scenes[name][None], n) for n in (4, 4 // finer))
        data = functional.avg_pool1d(fine(source), finer) / finer
        data += sigma * torch.randn(data.shape, generator=torch.Generator().manual_seed(0))
        started = time.process_time()
        result = tp.restore(seen := tp.Observation(data, radon, tp.noise.White(sigma)))
        seconds = time.process_time() - started
        best = tp.restore(seen, quality="best", variance=False).image
        scores = (psnr(one, truth) for one in (back_projected(radon, data), result.image, best))
        held = ((result.image - truth).abs() < NORMAL_QUANTILE * result.variance.sqrt()).float()
        print(
            f"{name}, {views} views, sigma {sigma}, grid x {finer}: "
            f"{', '.join(f'{score:.1f}' for score in scores)} dB, "
            f"{held.mean():.0%} within the 90% interval, {seconds:.1f} s"
        )


if __name__ == "__main__":
    main()
