"""Which files and frames are the scenes of `torchpatch train`."""

import logging
import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpatch import io
from torchpatch.cli.observing import CHANNELS, check_units
from torchpatch.io.folders import is_one_picture, picture_files
from torchpatch.io.picture import Pixels
from torchpatch.training.captures import Captures, Source, Unsuitable, captures_of

# Along time or an unnamed axis, frames are repeats. Depths, channels and positions are scenes.
REPEAT_AXES = "TQI"

log = logging.getLogger("torchpatch")


class SceneFiles(NamedTuple):
    """Captures of the same view. `label` is a path, whose last part is the scene's name."""

    label: Path
    noisy: list[Path]
    clean: Path | None = None

    @property
    def files(self) -> list[Path]:
        """All that it reads."""
        return [*self.noisy, self.clean] if self.clean else self.noisy


def find_scenes(
    inputs: Sequence[Path], clean: str | None, repeats: str | None, single: bool
) -> list[SceneFiles]:
    """Group the inputs' files into scenes, each with its clean picture if those are asked for."""
    if single and repeats:
        raise ValueError("give only one of --single and --repeats")
    loose, folders = _listed(inputs)
    every = loose + [file for own in folders.values() for file in own]
    truths = {} if clean is None else _clean_files(clean, every)
    known = {file.resolve() for file in truths}

    def noisy(files: list[Path]) -> list[Path]:
        return [file for file in files if file.resolve() not in known]

    if repeats:
        scenes = _by_pattern(noisy(every), repeats)
    elif single:
        scenes = [SceneFiles(file, [file]) for file in noisy(every)]
    else:
        scenes = [SceneFiles(file, [file]) for file in noisy(loose)]
        scenes += [SceneFiles(path, noisy(own)) for path, own in folders.items() if noisy(own)]
    if not scenes:
        raise ValueError(f"{', '.join(map(str, inputs))} holds no noisy pictures")
    if clean is None:
        return scenes
    # The noisy files of one clean picture are one scene, or a check would see what was trained on.
    paired: dict[Path, SceneFiles] = {}
    for scene in scenes:
        truth = _clean_for(scene, truths, inputs)
        paired.setdefault(truth, SceneFiles(scene.label, [], truth)).noisy.extend(scene.noisy)
    return list(paired.values())


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not is_one_picture(path)


def _listed(inputs: Sequence[Path]) -> tuple[list[Path], dict[Path, list[Path]]]:
    """Return the pictures that are given or lie in the given folders, and each subfolder's."""
    loose, folders = list[Path](), dict[Path, list[Path]]()
    for path in inputs:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
        if not _is_folder(path):
            loose.append(path)
            continue
        loose += picture_files(path)
        inner = sorted(p for p in path.iterdir() if _is_folder(p) and not p.name.startswith("."))
        folders |= {folder: picture_files(folder) for folder in inner}
        if empty := [folder.name for folder in inner if not folders[folder]]:
            log.warning("%s: skipped, as they hold no pictures: %s", path, ", ".join(empty))
    return list(dict.fromkeys(loose)), folders


def _stem(path: Path) -> str:
    """Return a name without its suffix, which may be a double one such as `.ome.tif`."""
    return re.sub(r"(\.[A-Za-z]\w*){1,2}$", "", path.name)


def _scene_name(pattern: str, file: Path) -> str | None:
    """Return what the first `*` stands for, if the file's name matches, with its suffix or not."""
    expression = "(.*)".join(map(re.escape, pattern.split("*")))
    found = re.fullmatch(expression, _stem(file)) or re.fullmatch(expression, file.name)
    return found and (found[1] if found.groups() else "")


def _by_pattern(files: Sequence[Path], pattern: str) -> list[SceneFiles]:
    if pattern.count("*") < 2:
        raise ValueError(f"--repeats needs a * for the scene and one for the repeat, got {pattern}")
    scenes: dict[Path, list[Path]] = {}
    for file in files:
        if (name := _scene_name(pattern, file)) is None:
            raise ValueError(f"{file} does not match --repeats {pattern}")
        scenes.setdefault(file.parent / name, []).append(file)
    return [SceneFiles(label, own) for label, own in scenes.items()]


def _clean_files(where: str, inputs: Sequence[Path]) -> dict[Path, str]:
    """Return the clean files, each with the name of its scene."""
    path, names = Path(where).expanduser(), dict[Path, str | None]()
    if _is_folder(path):
        names = {file: _stem(file) for file in picture_files(path)}
    elif path.exists():
        names = {path: ""}
    elif path.parent == Path() or path.parent.is_dir():
        files = inputs if path.parent == Path() else picture_files(path.parent)
        names = {file: _scene_name(path.name, file) for file in files}
    if not (found := {file: name for file, name in names.items() if name is not None}):
        raise ValueError(f"--clean {where} is no folder of pictures, and no picture matches it")
    return found


def _clean_for(scene: SceneFiles, truths: dict[Path, str], inputs: Sequence[Path]) -> Path:
    """Return the clean file in the scene's own subfolder, or that whose name is in the scene's."""
    folder, own = scene.noisy[0].parent, _stem(scene.label)
    beside = [file for file in truths if file.parent == folder]
    if len(beside) == 1 and folder.parent in inputs:
        return beside[0]
    ranks = {}
    for file in beside or truths:
        # The name must stand apart from other letters and digits: scene 1 is not in `12_real`.
        name = re.escape(truths[file].strip("_-. "))
        if found := re.search(rf"(?<![^\W_]){name}(?![^\W_])" if name else "", own):
            ranks[file] = (len(found[0]), -found.start())
    best = [file for file, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) != 1:
        found_text = f"could be {' or '.join(map(str, best))}" if best else "was not found"
        raise ValueError(
            f"the clean picture of {scene.label} {found_text}: its name, or the * of a pattern "
            "such as --clean '*_mean', must be part of the noisy one's"
        )
    return best[0]


def sources_of(scenes: Sequence[SceneFiles], arguments: Namespace) -> list[Source]:
    """Return a source for each view in the files. Each file is read now, and again when needed."""

    @lru_cache(2)
    def read(path: Path) -> list[tuple[io.Picture, Pixels]]:
        try:
            series = io.read_all(path, arguments.max_pixels).active
        except io.FileError as error:
            raise io.FileError(f"{path}: {error}") from error
        if any(picture.develop for picture in series):
            raise ValueError(f"{path} is camera raw, for which there is no network: develop it")
        return [(one, view) for one in series for view in _views(one, arguments.single)]

    sources = []
    for scene in scenes:
        counts = {file: len(read(file)) for file in scene.files}
        if len(set(counts.values())) > 1:
            listed = ", ".join(f"{file.name} {number}" for file, number in counts.items())
            raise ValueError(f"{scene.label}: its files hold different numbers of views: {listed}")
        for view in range(views := counts[scene.noisy[0]]):
            name = f"{scene.label}" + f", view {view}" * (views > 1)
            sources.append(Source(name, partial(_loaded, scene, view, read, arguments.sigma)))
    return sources


def _views(picture: io.Picture, single: bool) -> list[Pixels]:
    """Return the repeats of each view, as `(repeats, channels, H, W)`, masked where data lacks."""
    axes = [] if single else [n for n, axis in enumerate(picture.frame_axes) if axis in REPEAT_AXES]
    values = np.asarray(picture.pixels[..., : picture.channels])
    if (gaps := picture.gaps()) is not None:
        values = np.ma.array(values, mask=gaps)
    frames = values.ndim - 3
    order = [n for n in range(frames) if n not in axes[:1]] + axes[:1]
    values = values.transpose(*order, frames + 2, frames, frames + 1)
    values = values if axes else values[..., None, :, :, :]
    return [values[index] for index in np.ndindex(values.shape[:-4])]


def _loaded(
    scene: SceneFiles,
    view: int,
    read: Callable[[Path], list[tuple[io.Picture, Pixels]]],
    sigma: float | None,
) -> Captures:
    pictures, values = zip(*(read(file)[view] for file in scene.files), strict=True)
    for picture in pictures:
        check_units(picture, pictures[0])
    if any(map(np.ma.is_masked, values)):
        raise Unsuitable("some of its pixels have no data")
    if pictures[0].channels not in (1, 3):
        raise Unsuitable(f"it has {pictures[0].channels} samples a pixel, and is not grey or RGB")
    noisy, clean = values[: len(scene.noisy)], values[-1] if scene.clean else None
    sigma = None if sigma is None else sigma / abs(pictures[0].scale)
    return captures_of(noisy, clean, sigma, CHANNELS, CHANNELS)
