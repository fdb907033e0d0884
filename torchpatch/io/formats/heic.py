"""HEIC, which is only read, through the `heic` extra."""

from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io import exif, heif
from torchpatch.io.content import Content, Format
from torchpatch.io.picture import Picture, check_size, optional

_BRANDS = {b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx"}


def read(path: Path, max_pixels: int) -> Content:
    """Read each picture of the file, at its full depth."""
    library, content = optional("pillow_heif", "heic"), path.read_bytes()
    items, main = heif.parse(content)
    images = list(library.open_heif(content, convert_hdr_to_8bit=False, hdr_to_16bit=False))
    for image in images:
        check_size(image.size[::-1], 1, max_pixels)
    check_size((sum(image.size[0] * image.size[1] for image in images),), 1, max_pixels)
    lost = heif.beside_the_pixels(items) + heif.colour_names(items[main])
    return Content(tuple(map(_picture, images)), lost=lost)


def _picture(image: Any) -> Picture:
    """The library has turned the pixels upright, so the metadata must not turn them again."""
    pixels, info = np.atleast_3d(np.array(image)), image.info
    block = (info.get("exif") or b"").removeprefix(exif.PREFIX) or None
    return Picture(
        pixels,
        extra_samples=int(image.has_alpha),
        bits=info["bit_depth"] if 8 < info["bit_depth"] < 16 else None,
        icc_profile=info.get("icc_profile") or None,
        exif=exif.made_upright(block),
        xmp=exif.xmp_made_upright(info.get("xmp")),
        native={"lossy": True} | ({"extrasamples": (1,)} if image.premultiplied_alpha else {}),
    )


def recognises(start: bytes, _: Path) -> bool:
    """See `Format.recognises`."""
    return bool(heif.brands(start) & _BRANDS)


FORMAT = Format("HEIC", (".heic", ".heif", ".hif"), recognises, read, written_as=".ome.tif")
