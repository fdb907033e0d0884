"""From a result to the arguments of napari's layers."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torchpatch.napari.job import TASKS, Box, Result

if TYPE_CHECKING:
    from napari.layers import Image

PLACEMENT = ("scale", "rotate", "shear", "units", "axis_labels")
RENDERING = (
    "interpolation2d",
    "interpolation3d",
    "rendering",
    "depiction",
    "projection_mode",
    "attenuation",
)
LOOK = ("colormap", "contrast_limits", "gamma", "opacity", "blending", "iso_threshold", "rgb")


def placement(layer: "Image", box: Box | None = None) -> dict[str, Any]:
    """Return the arguments that put an array exactly on a layer, or on a box of it."""
    translate = np.array(layer.translate, float)
    if box is not None:
        first = layer.data_to_world([span.start for span in box])
        shift = np.subtract(first, layer.data_to_world([0] * layer.ndim))
        translate += np.linalg.solve(layer.affine.linear_matrix, shift)
    affine = layer.affine.affine_matrix.copy()
    return {**_settings(layer, PLACEMENT), "translate": translate, "affine": affine}


def result_layers(layer: "Image", task: str, result: Result) -> list[dict[str, Any]]:
    """Return the arguments of `add_image` for the restored layer and for its uncertainty."""
    name = f"{layer.name} {TASKS[task]}"
    common = {**placement(layer), **_settings(layer, RENDERING), "multiscale": layer.multiscale}
    image = {"data": levels(result.image, layer), "name": name, "metadata": dict(layer.metadata)}
    error = {
        "data": levels(result.error, layer),
        "name": f"{name} uncertainty",
        "rgb": False,
        "colormap": "magma",
        "contrast_limits": (0, result.high_error or 1),
        "visible": False,
    }
    return [common | _settings(layer, LOOK) | image, common | error]


def preview_layer(layer: "Image", task: str, result: Result, box: Box) -> dict[str, Any]:
    """Return the arguments of `add_image` for a preview, which covers its box of the layer."""
    own = {"data": result.image, "name": f"{layer.name} {TASKS[task]} preview"}
    covering = {"blending": "translucent", "opacity": 1.0}
    return placement(layer, box) | _settings(layer, RENDERING + LOOK) | covering | own


def _settings(layer: "Image", names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(layer, name) for name in names}


def levels(array: NDArray[Any], layer: "Image") -> Any:
    """Return the array, or views of it at about the levels of a multiscale layer."""
    if not layer.multiscale:
        return array
    steps = dict.fromkeys(tuple(row) for row in np.rint(layer.downsample_factors).astype(int))
    return [array[tuple(slice(None, None, step) for step in row[: layer.ndim])] for row in steps]
