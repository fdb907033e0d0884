"""What a video says about itself, by the names that users know."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from torchpatch.io.video.containers import library
from torchpatch.io.video.messages import logged
from torchpatch.io.video.reading import Video

_LIMITED, _UNSPECIFIED = 1, 2  # FFmpeg's codes: of a range, and of any other colour tag.
_SIDE_DATA = {
    "MASTERING_DISPLAY_METADATA": "HDR's mastering display",
    "CONTENT_LIGHT_LEVEL": "HDR's light levels",
    "DYNAMIC_HDR_PLUS": "HDR10+",
    "DYNAMIC_HDR_VIVID": "HDR Vivid",
    "DOVI_RPU_BUFFER": "Dolby Vision",
    "DOVI_METADATA": "Dolby Vision",
    "AMBIENT_VIEWING_ENVIRONMENT": "the viewing environment",
    "A53_CC": "closed captions",
    "ICC_PROFILE": "the colour profile",
    "SPHERICAL": "the spherical projection",
    "STEREO3D": "the stereo layout",
    "AFD": "the active format",
    "S12M_TIMECODE": "each frame's timecode",
}
# These describe the old encoding, and would be false of the new one.
_OF_THE_ENCODING = re.compile(
    r"(major_brand|minor_version|compatible_brands|encoder|vendor_id|alpha_mode|duration|bps"
    r"|number_of_frames|number_of_bytes|_statistics_\w+)(-\w+)?",
    re.IGNORECASE,
)


def lasting(metadata: Mapping[str, str]) -> dict[str, str]:
    """Return the entries that stay true when the video is encoded again."""
    return {key: value for key, value in metadata.items() if not _OF_THE_ENCODING.fullmatch(key)}


def display_matrix(frame: Any) -> list[int] | None:
    """Return the nine numbers by which a player turns and flips a frame, if it does."""
    found = frame.side_data.get("DISPLAYMATRIX")
    return None if found is None else np.frombuffer(found, np.int32).tolist()


def shown(video: Video) -> dict[str, str]:
    """Return the first frame's tags as FFmpeg's `showinfo` filter words them.

    That is the only way in which PyAV tells the siting of chroma (`cl`), and which field comes
    first (`i`).
    """
    graph, frame = library().filter.Graph(), video.first
    size = {"width": frame.width, "height": frame.height}
    with logged("INFO") as messages:
        source = graph.add_buffer(**size, format=frame.format, time_base=frame.time_base)
        graph.link_nodes(source, graph.add("showinfo", "checksum=0"), graph.add("buffersink"))
        graph.configure()
        graph.push(frame)
        graph.pull()
    lines = " ".join(text for _, source, text in messages if "showinfo" in source)
    return dict(re.findall(r"\b(cl|i|color_[a-z]+):(\S+)", lines))


def stated(video: Video) -> dict[str, object]:
    """Return all that an output should say too, by what to call it if it does not."""
    frame, worded, model = video.first, shown(video), video.sampling.model
    aspect, siting = video.stream.sample_aspect_ratio, worded.get("cl", "unspecified")
    # What players assume anyway need not be stated: limited range in YUV, and chroma on the left.
    is_assumed = model == "RGB" or (model == "YUV" and frame.color_range == _LIMITED)
    is_sited = video.sampling.chroma != (1, 1) and siting not in ("unspecified", "left")
    optional = {
        "the range": not is_assumed and frame.color_range,
        "the colour primaries": _known(frame.color_primaries),
        "the transfer curve": _known(frame.color_trc),
        "the colour matrix": model == "YUV" and _known(frame.colorspace),
        "the siting of chroma": is_sited and siting,
        "the rotation": display_matrix(frame),
        "the pixels' aspect ratio": aspect != 1 and aspect,
        "the interlacing": video.interlaced and f"interlaced {worded.get('i')}",
        "the chapters": [
            (round(float(one["start"] * one["time_base"]), 2), one["metadata"].get("title"))
            for one in video.container.chapters()
        ],
    }
    found: dict[str, object] = {name: value for name, value in optional.items() if value}
    found |= {_SIDE_DATA[kind.name]: True for kind in frame.side_data if kind.name in _SIDE_DATA}
    found |= _entries(video.container.metadata, "")
    for label, stream in labelled(video):
        found |= _entries(stream.metadata, f" of {label}")
    return found


def facts(video: Video) -> Iterator[tuple[str, str]]:
    """Yield what `torchpatch info` says about a video."""
    frame, worded, aspect = video.first, shown(video), video.stream.sample_aspect_ratio
    yield "axes", f"time {video.count}, height {frame.height}, width {frame.width}"
    yield "type", str(video.sampling) + ", interlaced" * video.interlaced
    yield "rate", f"{float(video.rate):.5g} frames a second"
    names = {"range": "range", "primaries": "primaries", "trc": "transfer", "space": "matrix"}
    colour = [f"{name} {worded.get(f'color_{key}', 'unknown')}" for key, name in names.items()]
    yield (
        "colour",
        ", ".join(colour).replace("range tv", "limited range").replace("range pc", "full range"),
    )
    display = [f"turned by {frame.rotation} degrees"] * bool(frame.rotation)
    display += (
        [f"pixels of {aspect.numerator}:{aspect.denominator}"] if aspect and aspect != 1 else []
    )
    if display:
        yield "display", ", ".join(display)
    for name, stream in labelled(video):
        if stream.index != video.stream.index:
            yield "beside", with_codec(name, stream)


def with_codec(name: str, stream: Any) -> str:
    """Return a stream's name with its codec's, if it has one."""
    context = stream.codec_context
    return f"{name} ({context.codec.canonical_name})" if context else name


def _known(code: int) -> int | None:
    return None if code == _UNSPECIFIED else code


def _entries(metadata: Mapping[str, str], owner: str) -> dict[str, object]:
    return {
        f"the tag {key.lower()}{owner}": value
        for key, value in lasting(metadata).items()
        # Each MP4 track has a handler's name, and "und" means that no language is stated.
        if key.lower() != "handler_name" and value != "und"
    }


def labelled(video: Video) -> Iterator[tuple[str, Any]]:
    """Yield each stream with a name, such as "audio stream 2".

    QuickTime's tracks of chapters and of a timecode are left out: they are read as metadata, and
    written again from that.
    """
    counts, chapter_tracks = Counter[str](), bool(video.container.chapters())
    for stream in video.container.streams:
        if stream.type == "data" and "timecode" in stream.metadata:
            continue
        if stream.type == "data" and chapter_tracks and stream.name == "bin_data":
            chapter_tracks = False
            continue
        kind = "cover" if is_cover(stream) else stream.type
        kind = kind if kind in ("cover", "attachment") else f"{kind} stream"
        counts[kind] += 1
        yield f"{kind} {counts[kind]}", stream


def is_cover(stream: Any) -> bool:
    """Return whether a stream is one attached picture."""
    return bool(stream.disposition & library().stream.Disposition.attached_pic)


def hdr_settings(frame: Any) -> tuple[str | None, str | None]:
    """Return HDR10's mastering display and light levels, as x264 and x265 take them."""
    display = levels = None
    if (found := frame.side_data.get("MASTERING_DISPLAY_METADATA")) is not None:
        # It is ten fractions and two flags: x and y of red, green, blue and white, and then the
        # least and the most luminance. SMPTE ST 2086 counts them in 1/50,000 and 1/10,000.
        numbers = np.frombuffer(found, np.int32)
        if numbers[20:22].all():
            values = numbers[0:20:2] / numbers[1:20:2] * np.repeat([50_000, 10_000], [8, 2])
            pairs = values.round().astype(int).reshape(5, 2)
            order = (*pairs[1], *pairs[2], *pairs[0], *pairs[3], *pairs[4][::-1])
            display = "G({},{})B({},{})R({},{})WP({},{})L({},{})".format(*order)
    if (found := frame.side_data.get("CONTENT_LIGHT_LEVEL")) is not None:
        levels = "{},{}".format(*np.frombuffer(found, np.uint32))
    return display, levels
