"""The dock widget: the only part of the plugin that needs Qt and a viewer."""

import time
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui.widgets import (
    CheckBox,
    ComboBox,
    Container,
    LineEdit,
    ProgressBar,
    PushButton,
    TextEdit,
)

from torchpatch.napari import reading, showing
from torchpatch.napari.job import TASKS, Box, Result, lengths
from torchpatch.napari.worker import Worker

if TYPE_CHECKING:
    from napari import Viewer
    from napari.layers import Image

POLL_MILLISECONDS = 100
PREVIEW = "torchpatch preview"  # This key in a layer's metadata marks it as a preview.


class RestoreWidget(Container):
    """Denoises, deblurs or inpaints an image layer."""

    def __init__(self, napari_viewer: "Viewer") -> None:
        from qtpy.QtCore import QTimer

        self._viewer = napari_viewer
        self._worker: Worker | None = None
        self.task = ComboBox(label="Task", choices=list(TASKS))
        self.image = ComboBox(label="Image", choices=lambda _: self._layers("Image"))
        self.psf = ComboBox(
            label="PSF",
            choices=lambda _: [("Estimate the blur", None), *self._layers("Image")],
            tooltip="The picture of one point, at the image's pixel size",
        )
        self.mask = ComboBox(
            label="Mask",
            choices=lambda _: self._layers("Labels"),
            tooltip="Pixels with any label are filled",
        )
        self.new_mask = PushButton(text="New mask")
        self.axes = ComboBox(
            label="Axes",
            choices=reading.AXES,
            tooltip="Automatic takes volumes if an axis is labelled z, or the PSF is a volume",
        )
        self.time = CheckBox(
            text="Time", tooltip="The frames of a video or a time-lapse help each other"
        )
        self.sigma = LineEdit(label="Noise", tooltip="The standard deviation, in the data's units")
        self.quality = ComboBox(
            label="Quality", choices=["fast", "balanced", "best"], value="balanced"
        )
        self.preview = PushButton(text="Preview", tooltip="Restore only what is in view")
        self.run = PushButton(text="Run", tooltip="Restore the whole layer")
        self.cancel = PushButton(text="Cancel", enabled=False)
        self.bar = ProgressBar(value=0, max=100)
        self.notes = TextEdit()
        self.notes.read_only = True
        settings = [self.task, self.image, self.psf, self.mask, self.new_mask]
        form = Container(widgets=[*settings, self.axes, self.time, self.sigma, self.quality])
        actions = [self.preview, self.run, self.cancel]
        buttons = Container(widgets=actions, layout="horizontal", labels=False)
        form.margins = buttons.margins = (0, 0, 0, 0)
        super().__init__(widgets=[form, buttons, self.bar, self.notes], labels=False)

        self._timer = QTimer(self.native)
        self._timer.timeout.connect(self._poll)
        self.task.changed.connect(self._show_settings)
        self.new_mask.clicked.connect(self._add_mask)
        self.preview.clicked.connect(lambda: self._start(preview=True))
        self.run.clicked.connect(lambda: self._start(preview=False))
        self.cancel.clicked.connect(self._cancel)
        self._show_settings()
        if (active := napari_viewer.layers.selection.active) in self.image.choices:
            self.image.value = active

    def _layers(self, kind: str) -> list[tuple[str, Any]]:
        """Return a menu's choices. napari asks again whenever its layers change."""
        import napari.layers

        return [
            (layer.name, layer)
            for layer in self._viewer.layers
            if isinstance(layer, getattr(napari.layers, kind)) and PREVIEW not in layer.metadata
        ]

    def _show_settings(self) -> None:
        inpaints = self.task.value == "Inpaint"
        self.time.visible = self.task.value == "Denoise"
        self.psf.visible = self.task.value == "Deblur"
        self.mask.visible = self.new_mask.visible = inpaints
        self.sigma.native.setPlaceholderText("none" if inpaints else "measure it")

    def _say(self, *lines: str) -> None:
        for line in lines:
            self.notes.native.append(line)

    def _add_mask(self) -> None:
        if (layer := self.image.value) is None:
            self.notes.value = "Error: there is no image layer: open a picture first"
            return
        try:
            blank = np.zeros(layer.level_shapes[0][: layer.ndim], np.uint8)
        except MemoryError as error:
            self.notes.value = f"Error: the mask does not fit in memory: {error}"
            return
        mask = self._viewer.add_labels(blank, name=f"{layer.name} mask", **showing.placement(layer))
        mask.mode = "paint"
        self.mask.reset_choices()
        self.mask.value = mask

    def _start(self, preview: bool) -> None:
        self.notes.value, self.bar.value, layer = "", 0, self.image.value
        try:
            job = reading.job_of(
                self.task.value,
                layer,
                mask=self.mask.value,
                psf=self.psf.value,
                axes=self.axes.value,
                sigma=self.sigma.value,
                quality=self.quality.value,
                time=self.time.value,
            )
            box, cut = reading.visible_box(layer, job, *self._view()) if preview else (None, False)
        except ValueError as error:
            self._say(f"Error: {error}")
            return
        self._say(reading.described(job, layer.axis_labels))
        if box and cut:
            self._say(f"The preview is the middle {' x '.join(map(str, lengths(box)))} of the view")
        self._worker = Worker(job, box)
        self._source, self._started = layer, time.perf_counter()
        self._on_close = self.native.destroyed.connect(partial(Worker.cancel, self._worker))
        self._worker.start()
        self._timer.start(POLL_MILLISECONDS)
        self._set_busy(True)

    def _view(self) -> tuple[list[float], tuple[int, ...]]:
        dims = self._viewer.dims
        point, centre = list(dims.point), self._viewer.scene.camera.center[-len(dims.displayed) :]
        for axis, position in zip(dims.displayed, centre, strict=True):
            point[axis] = position
        return point, dims.displayed

    def _set_busy(self, busy: bool) -> None:
        self.preview.enabled = self.run.enabled = not busy
        self.cancel.enabled = busy

    def _cancel(self) -> None:
        if self._worker is not None:
            self._worker.cancel()
            self.cancel.enabled = False
            self._say("Stopping after this pass")

    def _poll(self) -> None:
        if (worker := self._worker) is None:
            return
        if self.native.parent() is None and not self.native.isVisible():
            worker.cancel()  # napari does not destroy a widget that the user has closed.
        running = worker.is_alive()  # This is read first, so that no last note is missed.
        self._say(*worker.new_notes())
        self.bar.value = round(100 * worker.fraction)
        if running:
            return
        self._timer.stop()
        self.native.disconnect(self._on_close)
        self._worker = None
        self._set_busy(False)
        if worker.result is None:
            self.bar.value = 0
            self._say(f"Error: {worker.error}" if worker.error else "Cancelled")
        else:
            self._show(self._source, worker.job.task, worker.result, worker.box)
            self._say(f"Done in {time.perf_counter() - self._started:.1f} s")

    def _remove_preview(self, _: object = None) -> None:
        for old in [layer for layer in self._viewer.layers if PREVIEW in layer.metadata]:
            self._viewer.layers.remove(old)

    def _show(self, source: "Image", task: str, result: Result, box: Box | None) -> None:
        layers = self._viewer.layers
        active = layers.selection.active
        self._remove_preview()
        if box is not None:
            preview = showing.preview_layer(source, task, result, box)
            self._viewer.add_image(**preview, metadata={PREVIEW: True})
            if task == "Inpaint" and self.mask.value is not None:  # It would hide new strokes.
                self.mask.value.events.paint.connect(self._remove_preview)
            if active in layers:  # The mask stays selected, so that the user can paint on.
                layers.selection.active = active
            return
        image, _ = (
            self._viewer.add_image(**one) for one in showing.result_layers(source, task, result)
        )
        layers.selection.active = image
        if source.blending in ("additive", "minimum") or source.opacity < 1:
            source.visible = False  # It would show through its result.
