"""Finding the pictures that a run's `data` config asks for."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.experiments import datasets
from torchpatch.experiments.configuration import suggestion
from torchpatch.experiments.schema import DataConfig
from torchpatch.io.folders import is_one_picture, video_files

# The papers' pictures, and their numbers in Set12.
CLASSICS = {
    "cameraman": "01",
    "house": "02",
    "peppers": "03",
    "lena": "08",
    "barbara": "09",
    "boat": "10",
}
OTHERS = ("barbara256", "desk", "mttamwest")
STAND_IN = "camera at half size"


class Source(NamedTuple):
    """A picture's name, and how to load it."""

    name: str
    load: Callable[[], Tensor]


def _stand_in() -> Tensor:
    return torch.nn.functional.avg_pool2d(datasets.packaged("camera"), 2)


def select(data: DataConfig, frames: int | None = None) -> list[Source]:
    """Return the pictures, without loading them. Without a folder, one stands in for classics.

    For a task with so many `frames`, each video and each subfolder of frames is a clip.
    """
    if data.root is None:
        known = {name: Source(name, partial(datasets.packaged, name)) for name in datasets.PACKAGED}
        everything = list(known.values())
        known |= dict.fromkeys([*CLASSICS, *OTHERS], Source(STAND_IN, _stand_in))
    else:
        root = Path(data.root)
        if not root.is_dir():
            raise ValueError(f"data.root={data.root} is not a folder")
        folders = [path for path in sorted(root.iterdir()) if path.is_dir()]
        folders = [path for path in folders if not is_one_picture(path)]
        clips = [*filter(datasets.picture_files, folders), *video_files(root)] if frames else []
        folders = folders if data.pictures and not frames else []
        files = [file for folder in [*folders, root] for file in datasets.picture_files(folder)]
        sources = {file: Source(file.name, partial(datasets.load, file)) for file in files}
        sources |= {c: Source(c.name, partial(datasets.load_clip, c, frames or 0)) for c in clips}
        in_set12 = {
            f.stem: s for f, s in sources.items() if f.resolve().parent.name.lower() == "set12"
        }
        known = {key.lower(): s for f, s in sources.items() for key in (f.stem, f.name)}
        # A namesake in another set must not be scored against the papers' figures.
        own = {file.stem.lower() for file in files if file.parent == root}
        known |= {n: in_set12[i] for n, i in CLASSICS.items() if i in in_set12 and n not in own}
        everything = list(sources.values())
    if not everything:
        raise ValueError(f"data.root={data.root} holds no pictures")
    for name in data.pictures:
        if name.lower() not in known:
            where = data.root or "scikit-image"
            raise ValueError(
                f"{where} has no picture {name!r}{suggestion(name, list(known)[:200])[:200]}"
            )
    return [known[name.lower()] for name in data.pictures] or everything


def prepare(picture: Tensor, data: DataConfig) -> Tensor:
    """Crop a picture or a clip, and turn it grey, as the config says."""
    if data.crop is not None:
        if data.crop < 1:
            raise ValueError(f"data.crop must be positive, got {data.crop}")
        starts = [max(length - data.crop, 0) // 2 for length in picture.shape[-2:]]
        picture = picture[(..., *(slice(start, start + data.crop) for start in starts))]
    return datasets.grey(picture) if data.grey else picture
