"""Encoding frames into a new file, with the other streams of their video copied untouched."""

import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from torchpatch.io.picture import FileError
from torchpatch.io.video import planes, tags
from torchpatch.io.video.containers import library, opened
from torchpatch.io.video.encoders import Encoding
from torchpatch.io.video.reading import COLOUR_TAGS, Frame, Video

_FEWEST_FOR_B_FRAMES = 3  # With fewer frames, x265 gives its packets random decoding times.


class Output(NamedTuple):
    """How a video is written.

    Attributes:
        muxer: A key of `containers.NAMES`.
        encoding: That of the restored stream.
        copied: The indices of the other streams to keep.
        any_tags: Whether MP4 and MOV get QuickTime's table of tags, which takes any name, in place
            of the usual one, which more programs read.
    """

    muxer: str
    encoding: Encoding
    copied: frozenset[int] = frozenset()
    any_tags: bool = False


def write(video: Video, frames: Iterable[Frame], output: Output, path: Path) -> None:
    """Write frames that have the size, the format and the times of the video's own."""
    frames = iter(frames)
    first_frames = list(islice(frames, _FEWEST_FOR_B_FRAMES))
    with _created(path, output) as container:
        container.metadata.update(tags.lasting(video.container.metadata))
        container.set_chapters(video.container.chapters())
        streams = {
            source.index: _added(container, source, video, output)
            for source in video.container.streams
            if source.index in output.copied or source.index == video.stream.index
        }
        encoder, durations = streams[video.stream.index], dict[int, int]()
        if len(first_frames) < _FEWEST_FOR_B_FRAMES:
            encoder.codec_context.max_b_frames = 0

        def encode(picture: Any) -> None:
            for packet in encoder.encode(picture):
                packet.duration = durations.pop(packet.pts, 0)  # Most encoders forget it.
                container.mux(packet)

        for picture, packets in chain(first_frames, frames):
            for index, packet in packets:
                if index in streams and streams[index].type != "attachment":
                    packet.stream = streams[index]
                    container.mux(packet)
            picture = planes.repacked(picture, output.encoding.pixel_format)
            picture.pict_type = 0  # The encoder chooses its own key frames.
            durations[picture.pts] = picture.duration or round(1 / video.rate / picture.time_base)
            encode(picture)
        encode(None)


@contextmanager
def _created(path: Path, output: Output) -> Iterator[Any]:
    # With the index in front, a player can start before the file has arrived.
    flags = "+faststart" + "+use_metadata_tags" * output.any_tags
    flags += "+write_colr" * (output.encoding.codec == "ffv1")  # Its frames state no colours.
    options = {"movflags": flags} if output.muxer in ("mp4", "mov") else None
    container = opened(path, "w", output.muxer, options)
    error_of_ffmpeg = library().FFmpegError
    try:
        yield container
        container.close()
    except error_of_ffmpeg as error:
        if isinstance(error, OSError | MemoryError) and error.errno != errno.ENOTSUP:
            raise
        raise FileError(f"it could not be encoded ({error.strerror})") from error
    finally:
        with suppress(error_of_ffmpeg):  # After an error, the first one is what matters.
            container.close()


def _added(container: Any, source: Any, video: Video, output: Output) -> Any:
    if source.index == video.stream.index:
        stream = _encoder(container, video, output)
        stream.metadata.update(tags.lasting(source.metadata))
    elif tags.is_cover(source) and output.muxer == "matroska":  # It has them as attached files.
        kind = source.codec_context.name.replace("mjpeg", "jpeg")
        name = source.metadata.get("filename", f"cover.{kind}")
        return container.add_attachment(
            name, f"image/{kind}", bytes(video.first_packets[source.index])
        )
    else:
        stream = container.add_stream_from_template(source, opaque=True)
        stream.metadata.update(source.metadata)
    stream.disposition = source.disposition
    return stream


def _encoder(container: Any, video: Video, output: Output) -> Any:
    first, encoding = video.first, output.encoding
    stream = container.add_stream(
        encoding.encoder,
        video.rate,
        encoding.options,
        width=first.width,
        height=first.height,
        time_base=video.stream.time_base,
    )
    context = stream.codec_context
    context.pix_fmt, context.thread_type = encoding.pixel_format, "AUTO"
    for tag in COLOUR_TAGS:
        setattr(context, tag, getattr(first, tag))
    if aspect := video.stream.sample_aspect_ratio:
        context.sample_aspect_ratio = aspect
    if video.interlaced:
        context.field_order = video.stream.codec_context.field_order
    if encoding.codec == "hevc" and output.muxer != "matroska":
        context.codec_tag = "hvc1"  # Apple's players open no other.
    stream.set_display_matrix(tags.display_matrix(first))
    return stream
