"""The codecs that a video can be written in, and their settings."""

import os
from typing import NamedTuple

from torchpatch.io.picture import FileError
from torchpatch.io.video import planes, tags
from torchpatch.io.video.containers import NAMES, library
from torchpatch.io.video.reading import Video

_NOT_WEBM = ("mp4", "mov", "matroska")
_NOT_MOV = ("mp4", "matroska", "webm")
_FALLBACKS = ("h264", "hevc", "vp9", "av1", "ffv1")  # The most widely played come first.


class Codec(NamedTuple):
    """A codec.

    Attributes:
        encoders: FFmpeg's names. The first that holds the video's sampling is used.
        muxers: The containers that hold it.
        options: Those of the encoder.
        crf: The default constant rate factor, if it has any. Each is a little finer than what
            FFmpeg's guides call visually lossless, since smooth areas show banding first.
        crf_range: The lowest and the highest.
    """

    encoders: tuple[str, ...]
    muxers: tuple[str, ...]
    options: dict[str, str]
    crf: int | None = None
    crf_range: tuple[int, int] = (0, 51)


CODECS = {
    "h264": Codec(("libx264", "libx264rgb"), _NOT_WEBM, {}, 14),
    "hevc": Codec(("libx265",), _NOT_WEBM, {}, 14),
    "vp9": Codec(("libvpx-vp9",), _NOT_MOV, {"row-mt": "1", "cpu-used": "2"}, 12, (0, 63)),
    "av1": Codec(("libsvtav1",), _NOT_MOV, {}, 12, (1, 63)),
    "prores": Codec(("prores_ks",), ("mov", "matroska"), {}),
    "ffv1": Codec(("ffv1",), ("matroska", "mp4"), {"level": "3", "g": "1"}),  # As archives use it.
}


class Encoding(NamedTuple):
    """How the video stream is written.

    Attributes:
        codec: A key of `CODECS`.
        crf: The constant rate factor, if the codec has one.
        encoder: FFmpeg's name.
        pixel_format: One with the video's own sampling.
        options: All those of the encoder.
    """

    codec: str
    crf: int | None
    encoder: str
    pixel_format: str
    options: dict[str, str]

    def __str__(self) -> str:
        return self.codec if self.crf is None else f"{self.codec} at CRF {self.crf}"


def default_codecs(video: Video, muxer: str, crf: int | None) -> list[str]:
    """Return the codecs to try if none is named: the video's own, and then the usual ones."""
    own = video.stream.codec_context.codec
    first = own.canonical_name
    if own.lossless and not own.lossy:  # It stays so in Matroska. Few players open FFV1 in MP4.
        first = "ffv1" if muxer == "matroska" else _FALLBACKS[0]
    return [
        name
        for name in dict.fromkeys((first, *_FALLBACKS))
        if name in CODECS and muxer in CODECS[name].muxers and (crf is None or CODECS[name].crf)
    ]


def encoding_for(video: Video, muxer: str, name: str, crf: int | None) -> Encoding:
    """Return the settings of a codec for this video, or refuse one that would change its pixels."""
    codec = CODECS[name]
    if muxer not in codec.muxers:
        holders = ", ".join(NAMES[other] for other in codec.muxers)
        raise FileError(f"{NAMES[muxer]} cannot hold {name}, which goes into {holders}")
    if crf is not None and codec.crf is None:
        raise FileError(f"--crf {crf} is no setting of {name}: leave it out")
    low, high = codec.crf_range
    if crf is not None and not low <= crf <= high:
        raise FileError(f"--crf runs from {low} to {high} for {name}, got {crf}")
    crf = codec.crf if crf is None else crf
    encoder, pixel_format = _encoder(video, name)
    options = codec.options | _of_the_video(video, encoder)
    options |= {} if crf is None else {"crf": str(crf)}
    return Encoding(name, crf, encoder, pixel_format, options)


def _encoder(video: Video, name: str) -> tuple[str, str]:
    av = library()
    present = [encoder for encoder in CODECS[name].encoders if encoder in av.codecs_available]
    if not present:
        raise FileError(f"this build of PyAV cannot write {name}")
    for encoder in present:
        formats = [kind.name for kind in av.Codec(encoder, "w").video_formats]
        for candidate in sorted(formats, key=lambda one: one != video.first.format.name):
            if planes.sampling_of(candidate) == video.sampling:
                return encoder, candidate
    raise FileError(f"{name} cannot hold {video.sampling}")


def _of_the_video(video: Video, encoder: str) -> dict[str, str]:
    """Return the options that carry a video's tags into the encoder, and that keep it quiet."""
    options = {}
    if (siting := tags.shown(video).get("cl", "unspecified")) != "unspecified":
        options["chroma_sample_location"] = siting
    if video.interlaced and encoder in ("libx264", "libx264rgb", "prores_ks"):
        options["flags"] = "+ildct"
    hdr = tags.hdr_settings(video.first)
    if encoder == "libx264" and any(hdr):
        options["x264-params"] = _joined(("mastering-display", "cll"), hdr)
    elif encoder == "libx265":
        keys = ("master-display", "max-cll", "log-level")
        options["x265-params"] = _joined(keys, (*hdr, "none"))
    elif encoder == "libsvtav1":
        os.environ.setdefault("SVT_LOG", "0")
    elif encoder == "prores_ks":
        options["profile"] = "4444" if video.sampling.chroma == (1, 1) else "hq"
    return options


def _joined(keys: tuple[str, ...], values: tuple[str | None, ...]) -> str:
    return ":".join(f"{key}={value}" for key, value in zip(keys, values, strict=True) if value)
