"""`torchpatch preview`: a page that shows denoising on a few crops, before the long run."""

import copy
import logging
import math
import shlex
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpatch import io
from torchpatch.cli import crops, terminal
from torchpatch.cli.crops import Crop
from torchpatch.cli.main import USER_ERRORS, one_line
from torchpatch.cli.observing import CHANNELS, Measurement
from torchpatch.cli.paths import Job, output_name
from torchpatch.cli.preview_page import Preview, Shown
from torchpatch.cli.preview_view import View
from torchpatch.cli.restore import configured
from torchpatch.cli.sensors import denoise, with_its_noise
from torchpatch.cli.series import read_series, restore_measured
from torchpatch.engine.restorer import Restorer
from torchpatch.io.outputs import Inputs
from torchpatch.methods.progressive.bayes import ProgressiveBayes
from torchpatch.methods.progressive.strength import pair
from torchpatch.observation.noise.boxes import in_box
from torchpatch.observation.noise.model import Noise
from torchpatch.reporting import steps
from torchpatch.tasks import estimate_noise

STRENGTHS = (0, 1, 1.5, 2)  # The page interpolates between these. Under 1, that is exact.
_AS_DENOISE = {"command": "denoise", "ndim": 2, "time_axis": None, "dtype": None, "maps": None}

log = logging.getLogger("torchpatch")


def run(arguments: Namespace) -> int:
    """Write the page."""
    if len(arguments.inputs) > 1:
        raise ValueError(f"preview takes one file, got {len(arguments.inputs)}")
    (source,) = arguments.inputs
    page = Path(arguments.output or source.with_name(f"{source.name}.preview.html"))
    if page.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"the preview's name must end in .html, got {page}")
    io.check_output(page, arguments.overwrite, Inputs([source]))
    with terminal.notes(arguments.quiet):
        method, device = configured(arguments)
        options = Namespace(**vars(arguments) | _AS_DENOISE, device=device, dither=False)
        try:
            with terminal.bar(str(source), arguments.quiet):
                html = _preview(Job((source,), page), options, method).as_html()
        except USER_ERRORS as error:
            raise ValueError(f"{source}: {one_line(error)}") from error
        with io.Outputs(overwrite=arguments.overwrite) as outputs:
            outputs.add(page, lambda target: target.write_bytes(html.encode("utf-8", "replace")))
        log.info("%s -> %s", source, page)
    return 0


def _preview(job: Job, options: Namespace, method: Restorer) -> Preview:
    whole = read_series(job, options)[1][0].measurement
    is_volume = whole.template.volume and whole.template.length("Z") > 1
    whole = _middle(whole, options)
    view, noise = View(whole.template), _noise(whole, method)
    boxes = crops.named(options.crop, view.shape) if options.crop else view.picked()
    chosen, methods = None, [method]
    if isinstance(method, ProgressiveBayes):
        chosen = pair(method.strength)
        highest = [math.ceil(max(chosen))] * (max(chosen) > STRENGTHS[-1])
        methods = [_at_strength(method, one) for one in (*STRENGTHS[1:], *highest)]
    shown = []
    for title, box in steps(list(boxes.items())):
        extent = view.around(box)
        own = _cropped(whole, extent, noise, options)
        results = [own.template]
        for one in steps(methods):
            # The noise of the whole picture need not explain each crop.
            with terminal.about("", logging.ERROR):
                image = restore_measured(own, options, one, variance=False).image
            results.append(own.template.with_batch(image.numpy()))
        levels = [view.shown(picture, extent, box) for picture in results]
        shown.append(Shown(f"{title}, at {box[1].start},{box[0].start}", levels))
    found = "the blocks and ringing of its JPEG tables" if whole.coded else None
    found = found or (noise.describe() if noise else "as the method was told")
    log.info("Noise: %s", found)
    strengths = [0, *(getattr(one, "strength", 1) for one in methods)]
    command = _command(job.sources[0], options, is_volume)
    return Preview(
        job.sources[0].name, f"Noise: {found}", command, shown, strengths, chosen, view.profile
    )


def _middle(whole: Measurement, options: Namespace) -> Measurement:
    """Return the measurement of a stack's middle picture."""
    picture, (seen,) = whole.template, whole.seen
    if not picture.frame_axes:
        return whole
    at = tuple(length // 2 for length in picture.pixels.shape[:-3])
    log.info("Showing the middle one of %d pictures", len(seen.data))
    index = int(np.ravel_multi_index(at, picture.pixels.shape[:-3]))
    noise = seen.noise and in_box(seen.noise, (), index)
    return _cropped(whole, (*at, slice(None), slice(None)), noise, options)


def _noise(whole: Measurement, method: Restorer) -> Noise | None:
    """Return the noise of the whole picture, so that the crops show what the full run gives."""
    if whole.coded or method._has_sigma:
        return whole.seen[0].noise
    seen = with_its_noise(whole.seen[0], whole.template)
    model = "auto" if isinstance(method, ProgressiveBayes) else "white"
    return seen.noise or estimate_noise(seen.data, model, channel_axis=CHANNELS)


def _cropped(
    whole: Measurement, extent: tuple[int | slice, ...], noise: Noise | None, options: Namespace
) -> Measurement:
    """Return the measurement of a part of the stored pixels, under a given noise."""
    picture = whole.template.stored()
    valid = picture.valid
    if valid is not None:
        valid = np.broadcast_to(valid, picture.pixels.shape)[extent]
    picture = replace(picture, pixels=picture.pixels[extent], valid=valid, frame_axes="").upright()
    own = denoise([picture], Namespace(**vars(options) | {"noise": None, "sigma": None}))
    if noise and not whole.template.frame_axes:
        noise = in_box(noise, _in_data(whole, extent))  # type: ignore[arg-type]
    return own._replace(seen=[replace(own.seen[0], noise=noise)], coded=whole.coded)


def _in_data(whole: Measurement, extent: Crop) -> Crop:
    """Return where a box of the stored pixels lies in the data, which is upright unless raw."""
    return crops.turned(extent, whole.template.stored().pixels.shape, whole.template.orientation)


def _at_strength(method: ProgressiveBayes, strength: float) -> ProgressiveBayes:
    method = copy.copy(method)
    method.strength = strength
    return method


def _command(source: Path, options: Namespace, is_volume: bool) -> str:
    """Return the full run that gives what the page shows. The page adds the strength."""
    name = Path(output_name(source, "denoise"))
    output = source.with_name(f"{source.stem}-clean{name.suffix}")
    words = ["torchpatch", "denoise", _as_path(source), "-o", _as_path(output), *options.settings]
    for flag in ("sigma", "noise", "quality", "weights"):
        words += [] if (value := getattr(options, flag)) is None else [f"--{flag}", str(value)]
    words += [f"--no-{flag}" for flag in ("refine", "ancillary") if getattr(options, flag) is False]
    words += [f"--series={one}" for one in options.series] + ["--ndim", "2"] * is_volume
    return shlex.join(words)


def _as_path(path: Path) -> str:
    """A name that starts with a hyphen would pass for an option."""
    return "./" * str(path).startswith("-") + str(path)
