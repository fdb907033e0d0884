"""Camera raw, through the `raw` extra. LibRaw reads every maker's files, and the output is DNG."""

from contextlib import suppress
from pathlib import Path

import tifffile

from torchpatch.io.content import Format
from torchpatch.io.formats.raw.codes import DNG_VERSION, RAW_PHOTOMETRICS
from torchpatch.io.formats.raw.dng import plan
from torchpatch.io.formats.raw.metadata import pages_of
from torchpatch.io.formats.raw.reading import is_known_to_libraw, read
from torchpatch.io.formats.tiff import SIGNATURES as TIFF_SIGNATURES
from torchpatch.io.formats.tiff.sources import tifffile_errors_raised

SUFFIXES = {".dng", ".cr2", ".cr3", ".crw", ".nef", ".nrw", ".arw", ".sr2", ".srf", ".orf", ".ori"}
SUFFIXES |= {".rw2", ".rwl", ".raf", ".pef", ".srw", ".3fr", ".fff", ".iiq", ".erf", ".mef", ".mos"}
SUFFIXES |= {".kdc", ".dcr", ".k25", ".kc2", ".mrw", ".mdc", ".x3f", ".bay", ".cs1", ".pxn", ".qtk"}
SUFFIXES |= {".rdc", ".sti", ".ari", ".gpr"}
_OF_ANYTHING = (".raw", ".cap", ".cine")  # Other programs use these too, so LibRaw is asked.
# What only a raw file has, by its offset.
_MARKS = {
    0: (b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"FUJIFILM", b"\0MRM", b"FOVb"),
    4: (b"ftypcrx ",),
    6: (b"HEAPCCDR",),
}
_MARKS_IN_TIFF = (b"CR\2\0", b"IIII", b"MMMM")  # Canon's and Phase One's, after TIFF's header.
_MAKERS_COMPRESSIONS = (32767, 32769, 32770, 32772, 34713, 65000, 65535)


def recognises(start: bytes, path: Path) -> bool:
    """Return whether a file is camera raw. Many makers build theirs on TIFF."""
    named_so = path.suffix.lower() in SUFFIXES
    if not start.startswith(TIFF_SIGNATURES):
        is_marked = any(start.startswith(marks, at) for at, marks in _MARKS.items())
        is_other = not start or start.startswith((b"\xff\xd8", b"\x89PNG"))
        if is_marked or is_other:
            return is_marked
        return named_so or (path.suffix.lower() in _OF_ANYTHING and is_known_to_libraw(path))
    # A reader will name any damage.
    with suppress(Exception), tifffile_errors_raised(), tifffile.TiffFile(path) as file:
        first = file.pages.first
        if DNG_VERSION in first.tags or not ("Make" in first.tags or first.is_reduced):
            return DNG_VERSION in first.tags
        return named_so or start.startswith(_MARKS_IN_TIFF, 8) or _hides_samples(file)
    return named_so


def _hides_samples(file: tifffile.TiffFile) -> bool:
    """Return whether the first page is only a thumbnail, or is compressed as no TIFF is."""
    pages = list(pages_of(file))
    is_raw = [page.photometric in RAW_PHOTOMETRICS for page in pages]
    return (any(is_raw) and not is_raw[0]) or any(
        page.compression in _MAKERS_COMPRESSIONS and page.samplesperpixel == 1 and not page.is_eer
        for page in pages
    )


FORMAT = Format(
    "camera raw",
    (".dng",),
    recognises,
    read,
    plan,
    holds=("EXIF data", "XMP data"),
    precedence=1,
)
