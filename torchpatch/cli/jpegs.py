"""JPEG inputs whose quantisation outweighs their noise."""

import logging
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.cli.observing import CHANNELS, Measurement
from torchpatch.engine.dithering import rounded
from torchpatch.engine.restorer import Restorer
from torchpatch.io.jpeg_coding import Coding
from torchpatch.io.picture import Picture
from torchpatch.observation.layout import as_tensor
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.observation import Observation
from torchpatch.operators import Identity
from torchpatch.tasks import estimate_noise
from torchpatch.tasks.deblocking import Quantisation, deblocked
from torchpatch.tasks.sequences.fallback import typical_sigma, unreported

# Under this sigma, which is quality 90, the tables leave less than any camera's noise.
FINEST = 1.6
NOISY = 1.3  # Above this multiple of the tables' sigma, the measured noise is the camera's.
LEFT = 0.43  # A zoom takes this share of the tables' sigma as still there after the deblocking.

log = logging.getLogger("torchpatch")


def with_its_tables(measurement: Measurement, arguments: Namespace) -> Measurement:
    """Add a JPEG's tables, if they are its main noise and no option describes another."""
    picture = measurement.template
    coding: Coding | None = picture.native.get("coding")
    stated = arguments.noise or arguments.sigma is not None or getattr(arguments, "weights", None)
    if not coding or not coding.is_ycbcr or picture.bits or stated or not arguments.ancillary:
        return measurement
    coded = Quantisation(torch.from_numpy(coding.steps), coding.subsampling)
    if arguments.ndim != 2 or (sigma := float(coded.sigmas[0])) < FINEST:
        return measurement
    with unreported():
        noise = estimate_noise(measurement.seen[0].data, channel_axis=CHANNELS)
    if typical_sigma(noise.sigma) > NOISY * sigma:
        return measurement
    log.info("Removing the blocks and ringing of JPEG quality %d", coding.quality())
    return measurement._replace(coded=coded)


def restored(
    measurement: Measurement,
    method: Restorer,
    variance: bool,
    device: torch.device,
    run: Callable[[Observation[Any]], Restoration[Any]],
) -> Restoration:
    """Deblock the picture in the rows that it was coded in. Then `run` undoes any operator."""
    (seen,), picture, coded = measurement.seen, measurement.template, measurement.coded
    assert coded is not None
    data, is_plain = as_tensor(seen.data, "the data"), isinstance(seen.operator, Identity)

    def upright(batch: Tensor) -> Tensor:
        turned = Picture(picture.unbatch(batch.numpy()), orientation=picture.orientation).upright()
        return as_tensor(turned.batch(2), "the result")

    stored = as_tensor(picture.stored().batch(2), "the data")
    result = map_pictures(deblocked(stored, coded, method, variance and is_plain, device), upright)
    if not is_plain:
        result = run(replace(seen, data=result.image, noise=White(LEFT * float(coded.sigmas[0]))))
    return replace(result, image=rounded(result.image, data, data.dtype))
