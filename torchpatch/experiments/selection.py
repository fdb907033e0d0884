"""Finding the pictures that a run's `data` config asks for."""

import glob
import re
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from omegaconf import MISSING, DictConfig, OmegaConf
from torch import Tensor

from torchpatch.experiments import datasets
from torchpatch.experiments.configuration import build, suggestion, typed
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
_OF_ANY_SET = ("pictures", "grey", "crop")


class Shot(NamedTuple):
    """A real capture, and its truth if there is one."""

    noisy: Tensor
    clean: Tensor | None


class Source(NamedTuple):
    """A picture's name, and how to load it.

    Attributes:
        name: Its file's, which seeds its noise.
        load: Gives the clean picture, or a real `Shot`.
        title: The name that it was asked for by, if that is a classic's.
    """

    name: str
    load: Callable[[], Tensor | Shot]
    title: str = ""


def data_of(config: DictConfig) -> DataConfig:
    """Return the settings that are ours. A data set's own arguments go to its `_target_`."""
    given: Any = OmegaConf.to_container(config.data, resolve=True, throw_on_missing=False)
    if given.get("root") == MISSING:
        raise ValueError("this data needs a folder: set data.root=")
    if "_target_" in given:
        given = {key: given.get(key) for key in _OF_ANY_SET}
    return typed(DataConfig, given, "data")


def sources_of(config: DictConfig, frames: int | None = None) -> list[Source]:
    """Return a run's pictures, without loading them."""
    data = data_of(config)
    if "_target_" not in config.data:
        return select(data, frames)
    ours = {one.name for one in fields(DataConfig)}
    own = {k: v for k, v in config.data.items() if k not in _OF_ANY_SET and (v or k not in ours)}
    items = build(OmegaConf.create(own))
    names = list(items) if isinstance(items, Mapping) else range(len(items))
    known = {str(n).lower(): Source(str(n), partial(_item, items, n)) for n in names}
    return _chosen(known, list(known.values()), data.pictures, own["_target_"])


def _item(items: Any, key: Any) -> Tensor | Shot:
    """An item is a clean picture, a noisy one with its truth, or a clean one with a label."""
    item = items[key]
    first, second = item if isinstance(item, tuple | list) and len(item) == 2 else (item, 0)
    if second is None or np.ndim(second) >= 2:
        return Shot(
            datasets.as_picture(first), None if second is None else datasets.as_picture(second)
        )
    return datasets.as_picture(first)


def _chosen(
    known: dict[str, Source], everything: list[Source], names: list[str], where: str
) -> list[Source]:
    if not everything:
        raise ValueError(f"{where} holds no pictures")
    for name in names:
        if name.lower() not in known:
            hint = suggestion(name, list(known)[:200])[:200]
            raise ValueError(f"{where} has no picture {name!r}{hint}")
    return [known[name.lower()] for name in names] or everything


def _shots(root: Path, noisy: str, clean: str | None) -> dict[str, Source]:
    """Pair each capture with the truth whose first `*` stands for the same text."""
    if "*" not in noisy or (clean is not None and "*" not in clean):
        raise ValueError(f"data.noisy and data.clean each need a *, got {noisy!r} and {clean!r}")
    pattern, found = re.compile(re.escape(noisy).replace(r"\*", "(.*)")), {}
    for file in sorted(root.glob("*".join(map(glob.escape, noisy.split("*"))))):
        name, truths = file.relative_to(root).as_posix(), list[Path]()
        if file.name.startswith(".") or not (match := pattern.fullmatch(name)):
            continue
        if clean is not None:
            before, _, after = clean.partition("*")
            truths = [t for t in root.glob(glob.escape(before + match[1]) + after) if t != file]
            if len(truths) != 1:
                raise ValueError(
                    f"{file} has {len(truths)} truths named {before}{match[1]}{after}: set "
                    "data.clean=, or data.clean=null to score without any"
                )
        found[match[1].lower()] = found[name.lower()] = Source(name, partial(_shot, file, *truths))
    return found


def _shot(noisy: Path, clean: Path | None = None) -> Shot:
    return Shot(datasets.load(noisy), None if clean is None else datasets.load(clean))


def _stand_in() -> Tensor:
    return torch.nn.functional.avg_pool2d(datasets.packaged("camera"), 2)


def select(data: DataConfig, frames: int | None = None) -> list[Source]:
    """Return the pictures, without loading them. Without a folder, one stands in for classics.

    For a task with so many `frames`, each video and each subfolder of frames is a clip.
    """
    if data.root is None:
        if data.noisy or data.folder:
            raise ValueError("this data needs a folder: set data.root=")
        known = {name: Source(name, partial(datasets.packaged, name)) for name in datasets.PACKAGED}
        everything = list(known.values())
        known |= dict.fromkeys([*CLASSICS, *OTHERS], Source(STAND_IN, _stand_in))
    else:
        root = Path(data.root, data.folder or "").expanduser()
        if not root.is_dir():
            raise ValueError(f"data.root={root} is not a folder")
        if data.noisy is not None:
            known = _shots(root, data.noisy, data.clean)
            where = f"data.root={root}, under data.noisy={data.noisy},"
            return _chosen(known, list(dict.fromkeys(known.values())), data.pictures, where)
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
        classics = {n: i for n, i in CLASSICS.items() if i in in_set12 and n not in own}
        known |= {n: in_set12[i]._replace(title=n) for n, i in classics.items()}
        everything = list(sources.values())
    where = "scikit-image" if data.root is None else f"data.root={data.root}"
    return _chosen(known, everything, data.pictures, where)


def prepare(picture: Tensor, data: DataConfig) -> Tensor:
    """Crop a picture or a clip, and turn it grey, as the config says."""
    if data.crop is not None:
        if data.crop < 1:
            raise ValueError(f"data.crop must be positive, got {data.crop}")
        top, left = (max(length - data.crop, 0) // 2 for length in picture.shape[-2:])
        picture = picture[..., top : top + data.crop, left : left + data.crop]
    return datasets.grey(picture) if data.grey else picture
