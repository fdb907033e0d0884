"""What a search for invalid samples looks for."""

import itertools
from dataclasses import dataclass
from types import EllipsisType

import numpy as np

Phase = tuple[EllipsisType | slice, ...]


@dataclass(frozen=True)
class Search:
    """What to look for, besides values that lie far from the scene's.

    Attributes:
        regions: Constant surrounds, padding and overlays.
        defects: Dead lines, hot pixels and tracks.
        impulses: Defects that show only as a population. Denoising leaves those to its noise model.
        blurred: Whether the scene is known to have nothing sharp.
        footprint: The taps of a known blur that are over half of its peak.
        period: The distance between samples of one colour, which is 2 in a Bayer mosaic.
    """

    regions: bool = True
    defects: bool = True
    impulses: bool = False
    blurred: bool = False
    footprint: np.ndarray | None = None
    period: int = 1

    def phases(self) -> list[Phase]:
        """Return the indices that each pick the samples of one colour."""
        spans = [slice(start, None, self.period) for start in range(self.period)]
        return [(..., *pair) for pair in itertools.product(spans, spans)] if spans[1:] else [(...,)]
