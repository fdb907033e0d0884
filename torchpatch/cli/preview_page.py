"""The preview's page, from crops that are ready to be shown."""

import io
import json
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from torchpatch.experiments.viewer import image, page, viewer
from torchpatch.io.picture import Pixels

TEMPLATE = Path(__file__).with_name("preview.html")
RESIDUAL_SPREAD, MOST_GAIN = 24, 16  # The residual is amplified to about this many grey levels.


class Shown(NamedTuple):
    """A crop's title, and its 8-bit `(rows, columns, 1 or 3)` pixels at each strength from zero."""

    title: str
    levels: Sequence[Pixels]


class Preview(NamedTuple):
    """What the page shows.

    Attributes:
        name: The file's.
        noise: What was found, in words.
        command: The full run's, without a strength.
        crops: The pictures.
        strengths: Those of each crop's levels: 0, 1 and any above.
        chosen: Where the sliders for brightness and colour start, or None for no sliders.
        profile: The pixels' ICC profile.
    """

    name: str
    noise: str
    command: str
    crops: Sequence[Shown]
    strengths: Sequence[float]
    chosen: tuple[float, float] | None
    profile: bytes | None

    def as_html(self) -> str:
        """Return the page."""
        removed = [np.subtract(*crop.levels[:2], dtype=float).std() for crop in self.crops]
        gain = int(np.clip(RESIDUAL_SPREAD / max(*removed, 1), 1, MOST_GAIN))
        return page(
            TEMPLATE,
            name=escape(self.name),
            noise=escape(self.noise),
            command=escape(self.command),
            sliders=self._sliders(),
            sections="\n".join(self._section(crop, gain) for crop in self.crops),
            strengths=json.dumps(self.strengths),
            gain=str(gain),
        )

    def _sliders(self) -> str:
        is_colour = self.crops[0].levels[0].shape[-1] > 1
        labels = {"brightness": "Strength"} | ({"colour": "Colour alone"} if is_colour else {})
        return "\n".join(
            f'<label>{label} <input id="{name}" type="range" min="0" max="{self.strengths[-1]}" '
            f'step="0.01" value="{value}"> <output></output></label>'
            for (name, label), value in zip(labels.items(), self.chosen or (), strict=False)
        )

    def _section(self, crop: Shown, gain: int) -> str:
        before, *results = map(self._png, crop.levels)
        height, width, _ = crop.levels[0].shape
        canvas = f'<canvas width="{width}" height="{height}"></canvas>'
        after = f"{canvas}<div hidden>{''.join(image('solved', one) for one in results)}</div>"
        others = {f"residual: what is removed, times {gain}": canvas}
        return viewer(crop.title, image("before", before), after, others, opened=True)

    def _png(self, pixels: Pixels) -> bytes:
        picture = Image.fromarray(pixels if pixels.shape[-1] > 1 else pixels[..., 0])
        picture.save(file := io.BytesIO(), "PNG", icc_profile=self.profile, compress_level=1)
        return file.getvalue()
