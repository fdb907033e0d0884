"""A DICOM file, or a folder of them, as series."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io.content import Content
from torchpatch.io.formats.dicom import attributes, decoding, stacking, timing
from torchpatch.io.formats.dicom.finding import is_dicom
from torchpatch.io.formats.dicom.stacking import Stack
from torchpatch.io.picture import FileError, Picture, Pixels, check_size
from torchpatch.io.scans import JOINT_FROM, MILLIMETRE, PATIENT_AFFINE


def read(path: Path, max_pixels: int) -> Content:
    """Read a file, or each series of a folder. What else the folder holds is named."""
    folder = path.is_dir()
    entries = sorted(p for p in path.iterdir() if p.name[0] != ".") if folder else [path]
    files, total = {}, 0
    with attributes.library() as pydicom:
        for entry in filter(is_dicom, entries) if folder else entries:
            with _naming(entry.name, folder):
                dataset = decoding.opened(pydicom, entry, max_pixels)
                if not decoding.is_picture(dataset):
                    continue
                shape = (attributes.frame_count(dataset), dataset.Rows, dataset.Columns)
                check_size(shape, dataset.SamplesPerPixel, max_pixels)
            check_size((total := total + int(np.prod(shape)),), 1, max_pixels)
            files[entry.name] = dataset
        arrays = {}
        for name, dataset in files.items():
            with _naming(name, folder):
                arrays[name] = decoding.decoded(pydicom, dataset)
        series, own = [], ["the DICOM attributes"]
        for frames in stacking.grouped(files):
            first = frames[0].dataset
            name = " ".join(str(first.get(k) or "") for k in ("SeriesNumber", "SeriesDescription"))
            stack = stacking.stacked(frames, f"{path}, series {name}".removesuffix(", series  "))
            spacing = _spacing(stack, own)
            series.append(replace(_picture(stack, arrays), name=name.strip(), spacing=spacing))

    strays = [entry.name for entry in entries if entry.name not in files]
    lost = [f"what is no DICOM picture: {', '.join(strays)}"] * bool(strays)
    if any(dataset.PhotometricInterpretation == "PALETTE COLOR" for dataset in files.values()):
        lost.append("the palette, which becomes RGB")
    return Content(
        tuple(series),
        native={"dicom_folder": path.resolve().name} if folder else {},
        parts=tuple(entries) if folder else (),
        own=tuple(dict.fromkeys(own)),
        lost=tuple(lost),
    )


@contextmanager
def _naming(name: str, in_folder: bool) -> Iterator[None]:
    """Say which file of a folder is at fault."""
    try:
        yield
    except Exception as error:
        if not in_folder or isinstance(error, MemoryError):
            raise
        why = error if isinstance(error, FileError | OSError) else f"damaged or truncated ({error})"
        raise FileError(f"{name}: {why}") from error


def _picture(stack: Stack, arrays: dict[str, Pixels]) -> Picture:
    frames, first = stack.frames, stack.frames[0]
    pixels = np.stack([arrays[frame.file][frame.place] for frame in frames])
    is_grey, pads = pixels.shape[-1] == 1, [attributes.padding(frame.dataset) for frame in frames]
    valid = np.ones(pixels.shape, bool) if any(pads) else None
    for index, pad in enumerate(pads):
        if pad and valid is not None:
            valid[index] = (pixels[index] < pad[0]) | (pixels[index] > pad[1])

    rescales = np.array([frame.rescale if is_grey else (1, 0) for frame in frames], float)
    scale, offset = rescales[0].tolist()
    if in_true_units := bool((rescales != rescales[0]).any()):
        slopes, intercepts = rescales.T[..., None, None, None]
        pixels, scale, offset = pixels * slopes + intercepts, 1.0, 0.0
        # Single floats will do, if every stored value can be found again from them.
        if (np.abs(pixels).max((1, 2, 3)) < 2**21 * np.abs(rescales[:, 0])).all():
            pixels = pixels.astype(np.float32)
    mirror: float | None = None
    if attributes.is_inverted(first.dataset):
        ends = np.array([attributes.stored_range(frame.dataset) for frame in frames])
        ends = pixels if in_true_units else ends
        mirror = pixels.dtype.type(ends.min() + ends.max()).item()
        pixels = pixels.dtype.type(mirror) - pixels
    curve: Any = None
    if is_grey and (table := first.table):
        curve = partial(np.interp, xp=table[0] + np.arange(len(table[1])), fp=table[1])

    axes = "".join(stack.lengths)
    joint = is_grey and stack.lengths.get("C", 0) >= JOINT_FROM and stacking.is_diffusion(frames)

    def arranged(planes: Pixels) -> Pixels:
        shaped = planes.reshape(*stack.lengths.values(), *planes.shape[1:])
        return np.moveaxis(shaped[..., 0], 0, -1) if joint else shaped

    bits = max(frame.dataset.get("BitsStored", 0) for frame in frames)
    has_palette = first.dataset.PhotometricInterpretation == "PALETTE COLOR"
    has_spare = pixels.dtype.kind == "u" and bits < 8 * pixels.dtype.itemsize and not has_palette
    native = {"dicom": frames, "dicom_joint": joint, "dicom_in_true_units": in_true_units}
    return Picture(
        arranged(pixels),
        axes[joint:],
        bits=bits if has_spare else None,
        icc_profile=first.dataset.get("ICCProfile"),
        native=native | _affine(stack),
        volume="Z" in axes,
        valid=None if valid is None or valid.all() else arranged(valid),
        scale=scale,
        offset=offset,
        curve=curve,
        mirror=mirror,
    )


def _spacing(stack: Stack, unheld: list[str]) -> dict[str, float]:
    """Return the steps, and add to `unheld` what a format with even steps would not say."""
    first, steps = stack.frames[0], {}
    if "T" in stack.lengths:
        steps["T"], names = timing.time_step(stack.frames[:: stack.lengths.get("Z", 1)])
        unheld += names
    if stack.step is not None:
        normal = (
            (0, 0, 1) if first.directions is None or first.position is None else first.directions[2]
        )
        steps["Z"] = abs(float(stack.step @ normal)) * MILLIMETRE
        if not stack.is_even:
            step = steps["Z"] / MILLIMETRE
            unheld.append(f"the uneven slice positions: all are assumed to be {step:.4g} mm apart")
    elif "Z" in stack.lengths and first.position is None:
        steps["Z"] = abs(first.number("SpacingBetweenSlices")) * MILLIMETRE
    if first.spacing is not None:
        steps["Y"], steps["X"] = (first.spacing * MILLIMETRE).tolist()
    return {axis: step for axis, step in steps.items() if step > 0}


def _affine(stack: Stack) -> dict[str, Any]:
    first, step = stack.frames[0], stack.step
    directions, spacing, position = first.directions, first.spacing, first.position
    if directions is None or spacing is None or position is None or "Q" in stack.lengths:
        return {}
    if "Z" not in stack.lengths:
        step = directions[2] * (first.number("SliceThickness") or 1)
    if step is None:
        return {}
    affine = np.eye(4)
    affine[:3] = np.stack(
        [directions[0] * spacing[1], directions[1] * spacing[0], step, position], 1
    )
    return {PATIENT_AFFINE: np.diag([-1, -1, 1, 1]) @ affine}  # DICOM counts to the left and back.
