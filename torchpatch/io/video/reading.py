"""A video file: checked from end to end when it is opened, and then decoded frame by frame."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple, Self

from torchpatch.io.picture import FileError, check_size
from torchpatch.io.video import planes
from torchpatch.io.video.containers import kind_of, library, opened
from torchpatch.io.video.messages import logged

MOST_PIXELS = 2**28  # In one frame, unless the caller sets a limit. This is FFmpeg's own.
COLOUR_TAGS = ("color_range", "color_primaries", "color_trc", "colorspace")
_PROGRESSIVE = 1  # In FFmpeg's field orders, 0 is unknown, and all others are interlaced.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own ignore WebM's alpha.

log = logging.getLogger("torchpatch")


class Frame(NamedTuple):
    """A planar `av.VideoFrame`, and the other streams' packets that lie around it in the file."""

    picture: Any
    packets: list[tuple[int, Any]]


class Video:
    """An open file, whose first video stream is the one to restore.

    Attributes:
        path: Where it is.
        kind: A key of `containers.NAMES`.
        container: PyAV's, for its streams, chapters and metadata.
        stream: The video stream.
        count: How many frames its packets promise.
        first_packets: That of each other stream, by its index.
        first: The first frame, as an `av.VideoFrame`.
        sampling: What its pixels hold.
        interlaced: Whether its frames hold two fields.
    """

    def __init__(self, path: Path, max_pixels: int = MOST_PIXELS) -> None:
        if (kind := kind_of(path)) is None:
            with path.open("rb"):  # If it cannot be read at all, the system says why.
                raise FileError("not a video in a supported format: MP4, MOV, MKV or WebM")
        self.path, self.kind, self._max_pixels = path, kind, max_pixels
        with _as_damage(), logged() as messages:
            self.container = opened(path, "r", kind)
        try:
            self.stream = _main_stream(self.container)
            check_size((self.stream.height, self.stream.width), 1, max_pixels)
            self._survey(messages)
            self.first = self.frame_at(0)
        except BaseException:
            self.container.close()
            raise
        sampling = planes.sampling_of(self.first.format.name)
        assert sampling is not None
        self.sampling = sampling
        stated = self.stream.codec_context.field_order > _PROGRESSIVE
        self.interlaced = stated or self.first.interlaced_frame

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.container.close()

    @property
    def rate(self) -> Fraction:
        """The frames a second. Where that varies, it is the mean."""
        return self.stream.average_rate or self.stream.guessed_rate or Fraction(25)

    def _survey(self, messages: list[tuple[int, str, str]]) -> None:
        """Read all packets without decoding them, to find a damaged container before the work."""
        self.count, self.first_packets = 0, dict[int, Any]()
        size = self.path.stat().st_size
        with _as_damage(), logged() as later:
            for packet in filter(_is_real, self.container.demux()):
                if packet.is_corrupt:
                    raise _damaged(f"a packet at byte {packet.pos} is cut short")
                if packet.stream_index == self.stream.index:
                    self.count += not packet.is_discard  # An edit list hides these.
                else:
                    self.first_packets.setdefault(packet.stream_index, packet)
        if self.kind in ("mp4", "mov"):
            for stream in self.container.streams:
                if len(index := stream.index_entries) and index[-1].pos + index[-1].size > size:
                    raise _damaged(f"stream {stream.index} goes on beyond its {size:,} bytes")
            return
        # Matroska has no complete index. Its reader skips what it cannot parse, and logs that.
        for _, source, text in (*messages, *later):
            if source == self.container.format.name:
                raise _damaged(text)

    def frame_at(self, share: float) -> Any:
        """Return the key frame that comes last before this share of the duration."""
        with closing(self._decoded(share)) as items:
            found = next((item for item in items if not isinstance(item, tuple)), None)
        if found is None:
            raise FileError("its video stream holds no frame")
        return found

    def __iter__(self) -> Iterator[Frame]:
        """Yield each frame. All have one size and format, and their times rise."""
        last, packets, number, moved = None, list[tuple[int, Any]](), 0, 0
        for item in self._decoded(0):
            if isinstance(item, tuple):
                packets.append(item)
                continue
            self._check_like_first(item, number)
            if last is not None:
                if item.pts is None or item.pts <= last.pts:  # No container stores these.
                    item.pts, moved = last.pts + 1, moved + 1
                yield Frame(last, packets)
                packets = []
            last, number = item, number + 1
            last.pts = last.pts or 0
        yield Frame(last, packets)
        if moved:
            log.warning("%d frames came no later than the one before, and now follow it", moved)
        if number < self.count and not self.interlaced:  # A field may have a packet of its own.
            log.warning("Only %d of its %d video packets gave a frame", number, self.count)

    def _check_like_first(self, frame: Any, number: int) -> None:
        first, own = (f"{f.width} x {f.height}, {f.format.name}" for f in (self.first, frame))
        if own == first and frame.interlaced_frame and not self.interlaced:
            first, own = "progressive", "interlaced"
        if own != first:
            raise FileError(f"frame {number} is {own}, and frame 0 {first}: split the video there")

    def _decoded(self, share: float) -> Any:
        """Yield planar frames, and other streams' `(index, packet)`, from a share of the time."""
        with _as_damage(), opened(self.path, "r", self.kind) as container:
            stream, number = container.streams[self.stream.index], 0
            decoder = _decoder(stream, self._max_pixels)
            if share and container.duration:
                container.seek((container.start_time or 0) + int(share * container.duration))
            for packet in container.demux():
                if packet.stream.index != stream.index:
                    yield from [(packet.stream.index, packet)] * _is_real(packet)
                    continue
                for frame in _frames_of(packet, decoder, number):
                    frame.time_base, number = stream.time_base, number + 1
                    yield planes.planar(frame)


def _main_stream(container: Any) -> Any:
    cover = library().stream.Disposition.attached_pic
    found = next((one for one in container.streams.video if not one.disposition & cover), None)
    if found is None:
        raise FileError("it holds no video stream")
    if found.codec_context is None:
        raise FileError("PyAV has no decoder for its video codec")
    return found


def _is_real(packet: Any) -> bool:
    """Return False for the empty packet with which PyAV ends each stream."""
    return bool(packet.size) or packet.pts is not None


def _decoder(stream: Any, max_pixels: int) -> Any:
    decoder = stream.codec_context
    has_alpha = any(k.lower() == "alpha_mode" and v == "1" for k, v in stream.metadata.items())
    if has_alpha and decoder.name in _ALPHA_DECODERS:
        stated, decoder = decoder, library().CodecContext.create(_ALPHA_DECODERS[decoder.name], "r")
        for name in COLOUR_TAGS:
            setattr(decoder, name, getattr(stated, name))
    decoder.thread_count = 1  # Its messages then come on this thread. Decoding takes little time.
    decoder.options = {"err_detect": "crccheck", "max_pixels": str(min(max_pixels, MOST_PIXELS))}
    return decoder


def _frames_of(packet: Any, decoder: Any, number: int) -> list[Any]:
    """Decode a packet, and refuse frames in which the decoder has concealed errors."""
    where = f"near frame {number}"
    with _as_damage(f"{where}: "), logged() as messages:
        frames = decoder.decode(packet)
    # H.264's decoder also logs harmless faults of cameras, but it marks each frame that suffered.
    if any(frame.is_corrupt for frame in frames) or (messages and decoder.name != "h264"):
        raise _damaged(": ".join([where, *(text for _, _, text in messages[:1])]))
    return frames


def _damaged(reason: str) -> FileError:
    return FileError(f"the video is damaged or truncated ({reason.strip()})")


@contextmanager
def _as_damage(where: str = "") -> Iterator[None]:
    try:
        yield
    except library().FFmpegError as error:
        if isinstance(error, MemoryError):
            raise
        raise _damaged(f"{where}{error.strerror}") from error
