"""Telling the colours of an OpenEXR file from its data, by the names that renderers give them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from torchpatch.io.picture import Pixels

_COLOURS = (("r", "g", "b"), ("red", "green", "blue"))
_DATA = re.compile(
    r"^(n|ng|ns|nn|nw|p|pw|po|pz|z|st|mv)\b|crypto|\b(z?depth|mist|normals?|nworld|pworld|pref"
    r"|pos|positions?|points?|tangents?|vectors?|motion(vectors?)?|velocity|forward|backward|flow"
    r"|disparity|uvw?|uvs|stmap|(object|obj|material|mat|instance|prim)?ids?|index|masks?"
    r"|(puzzle|multi)?mattes?|count|variance)\b"
)


class Layer(NamedTuple):
    """Channels that form one series. With `alpha`, the last one is that."""

    name: str
    channels: tuple[str, ...]
    passive: bool
    alpha: bool = False


def layers_of(planes: Mapping[str, Pixels], part: str, views: Sequence[str]) -> Iterator[Layer]:
    """Yield a part's layers, so that each channel is in one."""
    groups: dict[str, list[str]] = {}
    for channel in planes:
        groups.setdefault(channel.rpartition(".")[0], []).append(channel)
    for prefix, channels in sorted(groups.items()):
        name = prefix if prefix.startswith(part) else ".".join(filter(None, (part, prefix)))
        floats = {c.rpartition(".")[2].lower(): c for c in channels if planes[c].dtype.kind == "f"}
        colours = [] if _is_data(name, views) else _colours(floats)
        alpha = [floats[key] for key in ("a", "alpha") if key in floats][:1] if colours else []
        if colours:
            yield Layer(name, (*colours, *alpha), False, bool(alpha))
        rest = [channel for channel in channels if channel not in (*colours, *alpha)]
        for dtype in dict.fromkeys(planes[channel].dtype for channel in rest):
            alike = [channel for channel in rest if planes[channel].dtype == dtype]
            alike.sort(key=lambda channel: "rgba".find(channel[-1].lower()))
            whole = name and alike and len(alike) == len(channels)
            yield Layer(name if whole else ", ".join(alike), tuple(alike), True)


def _colours(floats: Mapping[str, str]) -> list[str]:
    for keys in _COLOURS:
        if set(keys) <= set(floats):
            return [floats[key] for key in keys]
    return [floats["y"]] if "y" in floats and "x" not in floats else []


def _is_data(name: str, views: Sequence[str]) -> bool:
    """Judge by the name's last piece, the pass. Those before it are the artist's to choose."""
    pieces = [piece for piece in name.split(".") if piece not in views] or [""]
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", pieces[-1])
    return any(_DATA.search(text.lower()) for text in (" ".join(words), "".join(words)))
