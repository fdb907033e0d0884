"""The kinds of video file: known by their content when read, and by their name when written."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from torchpatch.io import heif
from torchpatch.io.picture import FileError, optional

# FFmpeg's name for the muxer of each suffix.
MUXERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".webm": "webm"}
NAMES = {"mp4": "MP4", "mov": "MOV", "matroska": "MKV", "webm": "WebM"}

_START = 256  # Bytes. They hold the list of brands, or Matroska's document type.
_EBML = b"\x1a\x45\xdf\xa3"
_QUICKTIME_ATOMS = (b"moov", b"mdat", b"wide")  # Old files begin with these, and have no brand.
# HEIF, AVIF, Canon's raw files and audio are made of the same boxes as MP4.
_OTHER_BRANDS = {b"mif1", b"msf1", b"heic", b"heix", b"avif", b"avis", b"crx "}
_AUDIO_BRANDS = (b"M4A ", b"M4B ")


def kind_of(path: Path) -> str | None:
    """Return the key in `NAMES` that a file's first bytes show, or None if it is no video."""
    start = b""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(_START)
    if start.startswith(_EBML):
        return "webm" if b"webm" in start[:64] else "matroska"
    if start[4:8] in _QUICKTIME_ATOMS or start[4:12] == b"ftypqt  ":
        return "mov"
    brands = heif.brands(start)
    return (
        "mp4"
        if brands and not brands & _OTHER_BRANDS and start[8:12] not in _AUDIO_BRANDS
        else None
    )


def is_video(path: Path) -> bool:
    """Return whether a file is MP4, MOV, MKV or WebM, whatever its name says."""
    return kind_of(path) is not None


def muxer_for(path: Path) -> str:
    """Return the muxer that writes a file of this name."""
    if (muxer := MUXERS.get(path.suffix.lower())) is None:
        raise FileError(
            f"cannot write {path}: a video stays a video, so its name must end in "
            + ", ".join(MUXERS)
        )
    return muxer


def library() -> Any:
    """Return PyAV."""
    return optional("av", "video")


def opened(path: Path, mode: str, kind: str, options: dict[str, str] | None = None) -> Any:
    """Open a container. FFmpeg gets no chance to take the name for an address or a playlist."""
    return library().open(
        f"file:{path.absolute()}",
        mode,
        kind,
        container_options=options,
        metadata_errors="surrogateescape",  # Tags that are not UTF-8 pass through as they are.
    )
