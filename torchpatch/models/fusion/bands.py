"""A sum of patch precisions, stored by diagonals.

If all patches have one shape, a pixel meets few others: 361 for 10 x 10 patches, against the 10,000
entries of the patches that hold it. Products with many signals then cost that much less.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import add_at
from torchpatch.models.fusion.precision import PatchPrecision, Term

MOST_ENTRIES = 2**29  # 2 GiB in float32. A larger precision stays a sum of patches.

Product = Callable[[Tensor], Tensor]


def product_with(precision: PatchPrecision, dtype: torch.dtype) -> Product:
    """Return the quickest function that multiplies `(pixels, signals)` by the precision."""
    offsets = _common_offsets(precision.terms)
    if offsets is not None:
        lags, places = (offsets - offsets[:, None]).unique(return_inverse=True)
        if len(lags) * len(precision.own) <= MOST_ENTRIES:
            entries = (offsets[:, None] * len(lags) + places).flatten()
            return _banded_product(_bands(precision, entries, len(lags), dtype), lags)
    return lambda signals: precision.times(signals.T.to(precision.own).contiguous()).T.to(dtype)


def _common_offsets(terms: Sequence[Term]) -> Tensor | None:
    """Return each pixel's flat distance from its patch's first, if all patches agree on it."""

    def offsets_of(term: Term) -> Tensor:
        pixels = term.corners if term.offsets is None else term.offsets[None, None]
        return pixels - pixels[..., :1]

    first = offsets_of(terms[0])[0, 0]
    alike = torch.stack([(offsets_of(term) == first).all() for term in terms])
    return first if alike.all() else None


def _bands(precision: PatchPrecision, entries: Tensor, width: int, dtype: torch.dtype) -> Tensor:
    """Return `(pixels, lags)`. `entries` are the flat places there of a patch at pixel zero."""
    terms, device = precision.terms, entries.device
    table = torch.cat([term.precision.flatten(1).to(dtype) for term in terms])
    firsts = [t.corners[..., 0] + (0 if t.offsets is None else t.offsets[0]) for t in terms]
    members = torch.cat([first.new_full(first.shape[:1], first.shape[1]) for first in firsts])
    corners, order = torch.cat([first.flatten() for first in firsts]).sort(stable=True)
    rows = torch.repeat_interleave(members, output_size=len(corners))[order]
    # Patches at one place are added first, which is much cheaper than scattering each.
    corners, counts = corners.unique_consecutive(return_counts=True)
    starts = pad(counts.cumsum(0), (1, 0))
    edges = starts.tolist()
    bands = table.new_zeros(len(precision.own) * width)
    bands[width // 2 :: width] = precision.own
    for part in chunks(len(corners), 4 * len(entries), device):
        here = slice(edges[part.start], edges[part.stop])
        sums = embedding_bag(rows[here], table, starts[part] - here.start, mode="sum")
        add_at(bands, (corners[part, None] * width + entries).flatten(), sums.flatten())
    return bands.view(-1, width)


def _banded_product(bands: Tensor, lags: Tensor) -> Product:
    reach, parts = int(lags[-1]), list(chunks(len(bands), bands.shape[1], bands.device))
    index = (torch.arange(parts[0].stop, device=lags.device)[:, None] + lags + reach).int()
    weights = bands.split(parts[0].stop)

    def product(signals: Tensor) -> Tensor:
        padded = pad(signals, (0, 0, reach, reach)).contiguous()
        return torch.cat(
            [
                embedding_bag(
                    index[: len(own)], padded[part.start :], mode="sum", per_sample_weights=own
                )
                for part, own in zip(parts, weights, strict=True)
            ]
        )

    return product
