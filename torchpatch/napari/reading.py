"""From napari's layers to a job, and to the box that is in view."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpatch.napari.job import Box, Job, lengths
from torchpatch.napari.tensors import without_torch

if TYPE_CHECKING:
    from napari.layers import Image, Labels, Layer

AXES = ("Automatic", "Planes", "Volumes")
DEPTH_LABELS = ("z", "depth")
TIME_LABELS = ("t", "time")
OTHER_LABELS = (*TIME_LABELS, "c", "channel")
PREVIEW_SIDE = {2: 768, 3: 160}  # A preview of this side takes only seconds.
SAME_PLACE = 0.01  # A mask lies on its image if their corners are within this many pixels.


def job_of(
    task: str,
    layer: "Image | None",
    *,
    mask: "Labels | None" = None,
    psf: "Image | None" = None,
    axes: str = "Automatic",
    sigma: str = "",
    quality: str = "balanced",
    time: bool = False,
) -> Job:
    """Return the job that the widget's settings stand for, or say what is wrong with them."""
    if layer is None:
        raise ValueError("there is no image layer: open a picture first")
    data = _finest(layer)
    if np.dtype(data.dtype).kind not in "uif":
        raise ValueError(f"{layer.name!r} holds {data.dtype}: only real numbers can be restored")
    if np.ma.is_masked(data):
        raise ValueError(f"{layer.name!r} has masked values: fill them with NaN, and inpaint")
    kernel = _kernel(psf, layer) if task == "Deblur" and psf is not None else None
    space = _space(layer, axes, task, kernel)
    holes = _holes(mask, layer) if task == "Inpaint" else None
    frames = None
    if time and task == "Denoise":
        if axes == "Automatic" and _time(layer, space) is None:  # Its only stack is the sequence.
            space = _space(layer, "Planes", task, None)
        if (frames := _time(layer, space)) is None:
            beside = " beside the volume's depth" * (len(space) == 3)
            shape = tuple(data.shape)
            raise ValueError(f"Time needs an axis of frames{beside}, but {layer.name!r} is {shape}")
    return Job(task, data, space, layer.rgb, holes, kernel, _sigma(sigma), quality, frames)


def described(job: Job, labels: Sequence[str] = ()) -> str:
    """Say how the axes were taken. `labels` are the layer's names for them."""
    size = " x ".join(str(job.shape[axis]) for axis in job.space)
    count = np.prod([n for axis, n in enumerate(job.shape) if axis not in job.space], dtype=int)
    kind = "plane" if len(job.space) == 2 else "volume"
    if job.time is not None:
        length = job.shape[job.time]
        sequences = "One sequence" if count == length else f"{count // length} sequences"
        return f"{sequences} of {length} {kind}s of {size}"
    text = f"One {kind} of {size}"
    if count > 1:
        text = f"{count} {kind}s of {size}, each restored alone"
        text += ". If they are slices, set Axes to Volumes" * (kind == "plane")
        text += ". If they are time points, tick Time" * (job.task == "Denoise")
    in_space = [str(label).lower() for axis, label in enumerate(labels) if axis in job.space]
    if kind == "volume" and set(in_space) & set(TIME_LABELS):
        text += (
            ". Warning: time is taken for depth, which flattens brief events and shows them early"
        )
    return text


def visible_box(
    layer: "Image", job: Job, point: Sequence[float], displayed: Sequence[int]
) -> tuple[Box, bool]:
    """Return the box in view at full resolution, and whether it was cut down to its middle.

    Args:
        layer: The job's layer.
        job: What is to be done.
        point: The middle of the view in the world, with the sliders' positions.
        displayed: The world's axes that are on the screen.
    """
    middle = np.rint(layer.world_to_data(point)).astype(int)
    shown = [axis - len(point) + layer.ndim for axis in displayed]
    corners = layer.corner_pixels + np.array([[0], [1]])
    corners = corners * layer.downsample_factors[layer.data_level]
    side, box, cut = PREVIEW_SIDE[len(job.space)], [], False
    for axis, length in enumerate(job.shape):
        start, stop = middle[axis], middle[axis] + 1
        if axis in shown:
            start, stop = (0, length) if len(shown) == 3 else corners[:, axis]
        start, stop = max(int(start), 0), min(int(np.ceil(stop)), length)
        if stop - start > side:
            start = int(np.clip(middle[axis] - side // 2, start, stop - side))
            stop, cut = start + side, True
        box.append(slice(start, stop))
    # napari clips the corners of a layer that is out of view to its rim.
    sizes = zip(lengths(tuple(box)), job.shape, strict=True)
    if any(n < min(1 + (axis in shown), full) for axis, (n, full) in enumerate(sizes)):
        raise ValueError(f"{layer.name!r} is not in view, so there is nothing to preview")
    return tuple(box), cut


def _finest(layer: "Layer") -> Any:
    return without_torch(layer.data[0] if layer.multiscale else layer.data)


def _sigma(text: str) -> float | None:
    if not text.strip():
        return None
    try:
        if 0 <= (sigma := float(text)) < np.inf:
            return sigma
    except ValueError:
        pass
    raise ValueError(f"Noise must be empty or a number of at least 0, got {text!r}")


def _kernel(psf: "Image", layer: "Image") -> Any:
    if psf == layer:
        raise ValueError(f"{layer.name!r} is both the image and the PSF")
    kernel = _finest(psf)
    if psf.rgb or sum(length > 1 for length in kernel.shape[:-3]):
        raise ValueError(f"a PSF is one grey plane or volume, but {psf.name!r} is {kernel.shape}")
    kernel = np.array(kernel)
    while kernel.ndim > 2 and len(kernel) == 1:
        kernel = kernel[0]
    return kernel


def _space(layer: "Image", axes: str, task: str, kernel: Any) -> tuple[int, ...]:
    names = [str(label).lower() for label in layer.axis_labels]
    shape, plane = _finest(layer).shape, [layer.ndim - 2, layer.ndim - 1]
    if "y" in names and "x" in names:
        plane = [names.index("y"), names.index("x")]
    others = [axis for axis in range(layer.ndim) if axis not in plane and shape[axis] > 1]
    depths = [axis for axis in others if names[axis] in DEPTH_LABELS]
    deep_psf = kernel is not None and kernel.ndim == 3
    blind = task == "Deblur" and kernel is None
    if axes == "Automatic":
        axes = "Volumes" if deep_psf or (depths and not blind) else "Planes"
    if axes == "Planes":
        if deep_psf:
            raise ValueError(f"the PSF is a volume of {kernel.shape}, but Axes is set to Planes")
        space = sorted(plane)
    elif blind:
        raise ValueError("only a plane's blur can be estimated: choose a PSF, or Planes as Axes")
    elif not others:
        raise ValueError(f"Volumes and 3-D PSFs need slices, but {layer.name!r} is {shape}")
    else:
        unnamed = [axis for axis in others if names[axis] not in OTHER_LABELS]
        space = sorted([(depths or unnamed or others)[-1], *plane])
    return tuple(space)


def _time(layer: "Image", space: tuple[int, ...]) -> int | None:
    """Return the axis labelled as time, or else the first without a label, or else depth."""
    names, shape = [str(label).lower() for label in layer.axis_labels], _finest(layer).shape
    free = [axis for axis in range(layer.ndim) if axis not in space and shape[axis] > 1]
    labelled = [axis for axis in free if names[axis] in TIME_LABELS]
    unnamed = [axis for axis in free if names[axis] not in (*OTHER_LABELS, *DEPTH_LABELS)]
    depths = [axis for axis in free if names[axis] in DEPTH_LABELS]
    return next(iter(labelled + unnamed + depths), None)


def _holes(mask: "Labels | None", layer: "Image") -> Any:
    if mask is None:
        raise ValueError("inpainting needs a labels layer: press New mask, and paint the holes")
    holes, shape = _finest(mask), tuple(_finest(layer).shape[: layer.ndim])
    if tuple(holes.shape) != shape[-mask.ndim :]:
        raise ValueError(
            f"the mask {mask.name!r} has the shape {holes.shape}, but {layer.name!r} has {shape}: "
            "New mask makes one that fits"
        )
    for corner in np.vstack([np.zeros(layer.ndim), np.diag(shape)]):
        seen = np.array(mask.world_to_data(layer.data_to_world(corner)))
        if np.abs(seen - corner[-mask.ndim :]).max() > SAME_PLACE:
            raise ValueError(
                f"the mask {mask.name!r} does not lie on {layer.name!r}: give both the same "
                "scale, translation and affine, or press New mask"
            )
    # The user may paint on while the job runs.
    return holes != 0 if isinstance(holes, np.ndarray) else holes
