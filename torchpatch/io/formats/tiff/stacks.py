"""Which pages make a series: as OME-XML says, as tifffile knows, or else those that look alike."""

import json
import logging
import math
from collections.abc import Iterable
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from torchpatch.io.formats.tiff import imagej, imagej_calibration, ome
from torchpatch.io.formats.tiff.pages import described, look_of
from torchpatch.io.formats.tiff.sources import Found, Sources, Stack, check_whole
from torchpatch.io.formats.tiff.tags import DESCRIPTION, SOFTWARE, without
from torchpatch.io.picture import FileError
from torchpatch.io.voxels import spacing_of

_VENDORS = ("lsm", "stk", "fluoview", "sis", "nih", "scanimage", "mmstack", "ndtiff", "mdgel")

log = logging.getLogger("torchpatch")


def of_pages(pages: Iterable[Found], sources: Sources, aside: bool = False) -> list[Stack]:
    """Return each run of pages that look alike as a series, and each thumbnail as a passive one.

    Thumbnails are restored if the file has nothing else, here or `aside`.
    """
    pages = list(pages)
    if not aside and all(found.passive for found in pages):
        for found in pages:
            found.passive = False
    runs = groupby((f for f in pages if not f.passive), lambda f: look_of(f.source, f.page))
    groups = [list(run) for _, run in runs] + [[found] for found in pages if found.passive]
    groups.sort(key=lambda group: group[0].page.position)
    return [_stack_of(group, sources) for group in groups]


def _stack_of(group: list[Found], sources: Sources) -> Stack:
    first = group[0]
    frames = [(a, n) for a, n in (("I", len(group)), ("Z", first.source.imagedepth)) if n > 1]
    sources.claim((*(size for _, size in frames), *first.page.size), first.page.samples)
    fields = {"passive": True, "name": "a thumbnail or label"} if first.passive else {}
    return Stack(frames, group, fields=fields)


def of_ome(xml: str, path: Path, sources: Sources) -> list[Stack]:
    """Return each image of an OME-XML document, and then the pages that it does not mention."""
    root = ome.parsed(xml)
    files, stacks, used = ome.files_of(root, path), [], set()
    absent = {file for file in files.values() if not file.is_file()}
    for index, image in enumerate(root.findall("Image")):
        pixels, name = ome.pixels_of(image), image.get("Name", "")
        if pixels.find("TiffData") is None:
            continue
        frames = ome.frames_of(image, root)
        size = int(pixels.attrib["SizeY"]), int(pixels.attrib["SizeX"])
        sources.claim((*(length for _, length in frames), *size), ome.samples_of(image))
        places = ome.planes_of(image, files, lambda f: f in absent or len(sources.file(f).pages))
        needed = {place[0] for place in places if place}
        if needed <= absent:
            sources.lost.append(f"the pixels of {name or f'image {index}'}, whose file is absent")
            continue
        if missing := sorted(file.name for file in needed & absent):
            raise FileError(f"it is part of an OME set that lacks {', '.join(missing)}")
        planes = [place and _plane(place, sources) for place in places]
        if any(found.page.size != size for found in planes if found):
            continue  # A program has cropped the pages, and copied the description.
        used |= {found.page.position for found in planes if found}
        fields = {"name": name, "spacing": ome.spacing(image), "native": {"ome": (xml, index)}}
        fields["channel_names"] = ome.channel_names(image)
        stacks.append(Stack(frames, planes, fields=fields))
    pages = {} if path.name.endswith(ome.COMPANION) else sources.pages(path)
    others = [found for found in pages.values() if found.page.position not in used]
    if not stacks:
        sources.lost.append("its OME metadata, which does not fit its pages")
        return of_pages(others, sources)
    return stacks + of_pages(others, sources, aside=True)


def _plane(place: ome.Plane, sources: Sources) -> Found:
    found = sources.pages(place[0]).get(place[1])
    if found is None:
        raise FileError(f"{place[0].name} is truncated: it lacks page {place[1]}")
    return found


def of_part(master: Path, path: Path, sources: Sources) -> tuple[list[Stack], list[Path]]:
    """Return the pages of a file that leaves its OME-XML to another, and the files of the set."""
    log.warning("%s is one part of an OME set, and is read alone: %s has all", path, master.name)
    stacks, parts = of_pages(sources.pages(path).values(), sources), [master]
    with suppress(OSError, ValueError, ElementTree.ParseError):  # It opens without the other, too.
        is_xml = master.name.endswith(ome.COMPANION)
        xml = master.read_text("utf-8") if is_xml else sources.file(master).ome_metadata
        root = ome.parsed(xml or "")
        parts += ome.files_of(root, master).values()
        for image in root.findall("Image"):
            if any(uuid.get("FileName") == path.name for uuid in image.iter("UUID")):
                steps = {axis: step for axis, step in ome.spacing(image).items() if axis in "YX"}
                stacks[0].fields["spacing"] = steps
    sources.lost.append(f"the metadata in {master.name}")
    return stacks, parts


def has_layout(file: tifffile.TiffFile) -> bool:
    """Return whether ImageJ, tifffile or a microscope has said how the pages are arranged."""
    if file.is_shaped:
        return any(map(_describes_stack, file.pages))
    is_known = file.is_imagej or any(getattr(file, f"is_{kind}", False) for kind in _VENDORS)
    if not is_known or file.series[0].kind not in ("imagej", *_VENDORS):
        return False
    return file.series[0].kind != "imagej" or len(file.series[0].pages) >= len(file.pages)


def _describes_stack(page: Any) -> bool:
    page = page.aspage()
    with suppress(TypeError, ValueError, KeyError):
        shape = json.loads(page.shaped_description)["shape"]
        return len(shape) > page.ndim and math.prod(shape) % page.size == 0
    return False


def of_layout(file: tifffile.TiffFile, sources: Sources) -> list[Stack]:
    """Return tifffile's series."""
    stacks: list[Stack] = []
    for series in file.series:
        if not {"Y", "X"} <= set(series.axes):
            raise FileError(f"its axes, {series.axes}, do not hold a picture")
        is_thumbnail = bool(series.keyframe.is_reduced) and len(file.series) > 1
        if is_thumbnail and series.kind == "lsm":
            sources.lost.append("the thumbnails")
            continue
        frames = [(a, n) for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS"]
        found = sources.found(series.keyframe, (0, len(stacks)))
        size = (series.shape[series.axes.index(axis)] for axis in "YX")
        sources.claim((*(length for _, length in frames), *size), found.page.samples)
        for page in series.pages:
            check_whole(page)
        for level in series.levels[1:]:
            if not level.keyframe.is_subifd:
                found.page.derived.append(described(level.keyframe, found.page.position, []))
        stack = Stack(frames, [found], series, {"name": series.name, "passive": is_thumbnail})
        if series.kind == "imagej":
            entries = file.imagej_metadata or {}
            stack.fields |= {
                "spacing": imagej.spacing(entries, found.source, series.axes),
                "channel_names": imagej.channel_names(entries, dict(frames).get("C", 1)),
                "native": {"imagej": entries},
            }
            if found.page.photometric != tifffile.PHOTOMETRIC.PALETTE:
                stack.fields |= imagej_calibration.fields(entries, series.dtype, found.page.samples)
        elif series.kind != "shaped":
            # With these, readers would look for the vendor's layout in the output.
            found.page.tags = without(found.page.tags, (DESCRIPTION, SOFTWARE, *imagej.BINARY))
            sources.lost.append(f"the microscope's own metadata ({series.kind})")
            stack.fields |= {"spacing": _lsm_spacing(file), "native": {"tiff_vendor": True}}
        stacks.append(stack)
    return stacks


def _lsm_spacing(file: tifffile.TiffFile) -> dict[str, float]:
    stated = file.lsm_metadata or {}
    steps = {axis: (stated.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"}
    return spacing_of({"T": (stated.get("TimeIntervall"), "s")} | steps)
