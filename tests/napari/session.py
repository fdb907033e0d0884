"""A user's session in the real viewer. It prints what it saw as JSON, for `test_viewer.py`."""

import faulthandler
import json
import sys
import time
import warnings
from importlib.resources import files

import napari
import npe2
import numpy as np
from qtpy.QtWidgets import QApplication
from skimage import data

faulthandler.enable()
faulthandler.dump_traceback_later(800, exit=True)  # A viewer that hangs says where.
warnings.filterwarnings("error", "viewer.camera is a deprecated")
seen = {}
plugins = npe2.PluginManager.instance()
plugins.discover()
if "torchpatch" not in plugins:  # An older editable install has no entry point.
    plugins.register(npe2.PluginManifest.from_file(files("torchpatch.napari") / "napari.yaml"))
viewer = napari.Viewer()
dock, widget = viewer.window.add_plugin_dock_widget("torchpatch", "Restore")
seen["torch at the start"] = "torch" in sys.modules


def settle():
    QApplication.processEvents()
    while not widget.run.enabled:
        time.sleep(0.01)
        QApplication.processEvents()
    return widget.notes.value


def press(button):
    button.native.click()
    return settle()


def canvas():
    settle()
    return viewer.screenshot(flash=False)[..., :3].astype(float)


def names():
    return [layer.name for layer in viewer.layers]


seen["without a layer"] = press(widget.run)

clean = data.camera()[100:196, 180:300].astype(np.float32)
noisy = clean + np.random.default_rng(0).normal(0, 15, (2, *clean.shape)).astype(np.float32)
layer = viewer.add_image(noisy, name="a", scale=(3, 2, 0.5), translate=(6, 40, -9), gamma=0.8)
viewer.dims.set_current_step(0, 1)
getattr(viewer, "scene", viewer).camera.zoom *= 3
before = canvas()
widget.quality.value, widget.sigma.value = "fast", "0"
press(widget.preview)
seen["preview shape"] = viewer.layers["a denoised preview"].data.shape
seen["screen contrast"] = before.std()
seen["screen change"] = np.abs(canvas() - before).mean()
seen["images offered"] = [choice.name for choice in widget.image.choices]

widget.sigma.value = ""
widget.run.native.click()
seen["cancelled"] = press(widget.cancel)
seen["after cancelling"] = names()

seen["notes"] = press(widget.run)
seen["after running"], seen["bar"] = names(), widget.bar.value
seen["error"] = float((viewer.layers["a denoised"].data - clean).std())

full = viewer.layers["a denoised"].data
widget.strength.value = 0.25
seen["solving for the slider"] = not widget.run.enabled
seen["off the blend"] = float(abs(viewer.layers["a denoised"].data - (full + 3 * noisy) / 4).max())
widget.strength.value = 1
seen["back at full strength"] = np.array_equal(viewer.layers["a denoised"].data, full)

widget.method.value, widget.noise.value = "NLBayes", "white"
widget.time.value = True
seen["another method in time"] = press(widget.run)
widget.method.value, widget.noise.value = "ProgressiveBayes", "auto"
seen["in time"] = press(widget.run)
viewer.layers.pop(), viewer.layers.pop()
widget.time.value = False

widget.task.value = "Inpaint"
seen["without a mask"] = press(widget.run)
press(widget.new_mask)
viewer.layers["a mask"].paint((1, 40, 50), 1)
press(widget.preview)
seen["before painting on"] = names()[-1]
viewer.layers["a mask"].paint((1, 44, 54), 2)
seen["after painting on"] = names()[-1]
press(widget.run)
changed = viewer.layers["a inpainted"].data != noisy
seen["filled what was painted"] = np.array_equal(changed, viewer.layers["a mask"].data > 0)

widget.task.value, widget.quality.value = "Denoise", "best"
widget.image.value = viewer.add_image(np.tile(noisy, (500, 1, 1)))
widget.run.native.click()
viewer.window.remove_dock_widget(dock)
seen["closed"] = settle()
viewer.close()
print(json.dumps(seen))
