"""Small video files, written and read with PyAV alone."""

from fractions import Fraction

import numpy as np
import pytest

from tests.pictures import photo

av = pytest.importorskip("av")

TICK = Fraction(1, 1000)
SUBTITLE = b"Hello"


def views(frame):
    """Return the planes of a planar frame as arrays."""
    dtype = np.dtype("u1" if frame.format.components[0].bits == 8 else "<u2")
    rows = (np.frombuffer(plane, dtype).reshape(plane.height, -1) for plane in frame.planes)
    return [array[:, : plane.width] for array, plane in zip(rows, frame.planes, strict=True)]


def scene(kind="yuv420p", count=6, sigma=0, size=(32, 48)):
    """Return frames that pan by two pixels each. Sigma is on 0 to 255."""
    rng, frames = np.random.default_rng(0), []
    for index in range(count):
        frame = av.VideoFrame(*size[::-1], kind)
        scale = 2 ** (frame.format.components[0].bits - 8)
        whole = np.roll(photo(size[0], size[1] + 16, 4).numpy(), -2 * index, -1)
        for plane, values in zip(views(frame), whole, strict=False):
            step = [-(-a // b) for a, b in zip(size, plane.shape, strict=True)]
            values = 40 + 0.7 * values[:: step[0], :: step[1]][:, : plane.shape[1]]
            plane[:] = (scale * (values + rng.normal(0, sigma, plane.shape)).clip(0, 255)).round()
        frames.append(frame)
    return frames


def save(path, frames, codec="ffv1", options=None, times=None, dress=None, extras=False, **tags):
    """Write frames at 25 a second. `dress` gets the container and the stream, to add to them."""
    flags = (
        {"movflags": "+faststart+use_metadata_tags", "movie_timescale": "30000"}
        if str(path).endswith("4")
        else {}
    )
    tick = tags.pop("time_base", TICK)
    with av.open(str(path), "w", container_options=flags) as file:
        size = {"width": frames[0].width, "height": frames[0].height}
        stream = file.add_stream(codec, 25, options, time_base=tick, **size)
        stream.pix_fmt = frames[0].format.name
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
        if dress:
            dress(file, stream)
        packets = _extras(file) if extras else []
        for index, frame in enumerate(frames):
            frame.pts, frame.time_base = times[index] if times else 40 * index, tick
            file.mux(stream.encode(frame))
        file.mux([*stream.encode(), *packets])
    return path


def _extras(file):
    """Add sound, chapters and a title, and in Matroska subtitles and an attachment."""
    file.metadata.update(title="A title", project="Ünïcode")
    file.set_chapters(
        [
            {"id": n + 1, "start": 100 * n, "end": 100 * (n + 1), "time_base": TICK}
            | {"metadata": {"title": title}}
            for n, title in enumerate(["One", "Two"])
        ]
    )
    audio = file.add_stream("aac", 8000, layout="mono")
    audio.metadata["language"] = "fra"
    packets = []
    if file.format.name == "matroska":
        words = av.Packet(SUBTITLE)
        words.stream = file.add_mux_stream("subrip")
        words.pts, words.dts, words.duration, words.time_base = 50, 50, 100, TICK
        file.add_attachment("notes.txt", "text/plain", b"Some notes")
        packets.append(words)
    tone = np.sin(np.arange(2048, dtype=np.float32) / 3)[None] / 2
    sound = av.AudioFrame.from_ndarray(tone, "fltp", "mono")
    sound.sample_rate, sound.pts = 8000, 0
    return [*audio.encode(sound), *audio.encode(), *packets]


def decoded(path):
    with av.open(str(path)) as file:
        return list(file.decode(video=0))


def planes(frames, kind=None):
    """Return each plane of all frames, as `(frames, H, W)`."""
    each = (views(frame.reformat(format=kind)) for frame in frames)
    return [np.stack(plane).astype(float) for plane in zip(*each, strict=True)]


def packets_of(path, kind):
    with av.open(str(path)) as file:
        found = (p for p in file.demux() if p.stream.type == kind and p.size)
        return [(p.pts * p.time_base, bytes(p)) for p in found]
