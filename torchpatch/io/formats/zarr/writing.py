"""Choosing between a store like the input's, a new OME-Zarr image and a new plain array."""

from functools import partial
from pathlib import Path

from torchpatch.io import arrays
from torchpatch.io.content import Content, Plan
from torchpatch.io.filling import Maker, fill
from torchpatch.io.formats.zarr import copying, creating
from torchpatch.io.formats.zarr.reading import NAME
from torchpatch.io.picture import optional


def plan(content: Content, path: Path) -> Plan:
    """Return how to write a store."""
    optional("zarr", "dask")
    optional("dask.array", "dask")
    make, dropped = maker(content, path)
    return Plan({path: lambda target: fill(make(target))}, dropped)


def maker(content: Content, path: Path) -> tuple[Maker, tuple[str, ...]]:
    """Return what makes a store with empty arrays, and the names of what that store drops."""
    pictures, first = content.active, content.active[0]
    named_ome = path.name.lower().endswith(".ome.zarr")
    as_ome = named_ome or len(pictures) > 1
    dropped: list[str] = []
    if content.source == NAME:
        is_ome = first.native["zarr"].image is not None
        if first.pixels.shape[-1] == 1 if is_ome else not named_ome:
            return partial(copying.like_source, pictures), arrays.check_zoom(content)
        as_ome = True
        dropped += [*content.own, *(p.name for p in content.series if p.passive)]
        dropped += ["the chunks, codecs and fill value"]
    if not as_ome:
        held = {"spacing": first.spacing, "channel names": first.channel_names}
        dropped += [
            f"{name} (a name that ends in .ome.zarr keeps it)" for name in held if held[name]
        ]
        dropped += ["axis names"] * bool(first.frame_axes.strip("TCZQI"))
        dropped += ["which sample is alpha"] * (first.alpha is not None)
        return partial(creating.plain, first), tuple(dropped)
    for picture in pictures:
        for old, new in zip(picture.frame_axes, creating.ome_letters(picture), strict=True):
            if new not in ("", old) and (old, new) != ("I", "Q"):
                stored = {"Q": "frames", "T": "time", "Z": "depth"}[new]
                dropped.append(f"the meaning of the axis {old}, which is stored as {stored}")
        if picture.native.get("ome_fields"):
            dropped.append("wavelengths, colours, and the times and positions of planes")
    return partial(creating.ome, pictures), tuple(dropped)
