"""JPEG through Pillow, which also reads BMP, GIF and WebP here."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, GifImagePlugin, Image, JpegImagePlugin, WebPImagePlugin

from torchpatch.io.content import Format, reading_one, starting_with, writing_one
from torchpatch.io.exif import PREFIX, orientation_of
from torchpatch.io.picture import FileError, Picture, check_size

QUALITY = 98  # With full-resolution colour, the loss is about one grey level.

# `Image.open` has a global size limit of its own, far below ours. The readers themselves have none.
READERS: dict[bytes, Any] = {
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"GI": GifImagePlugin.GifImageFile,
    b"RI": WebPImagePlugin.WebPImageFile,
}


def read(path: Path, max_pixels: int) -> Picture:
    """Read a picture of 8-bit samples."""
    with path.open("rb") as file:
        start = file.read(64)
        reader, lossy = READERS[start[:2]], start[:2] == b"\xff\xd8" or b"VP8 " in start
        file.seek(0)
        image = reader(file)
        check_size((image.height, image.width), 1, max_pixels)
        if getattr(image, "n_frames", 1) > 1:
            raise FileError("animations are not supported: save the frames as a multi-page TIFF")
        image.load()
        info = image.info
        if image.mode not in ("L", "RGB", "RGBA", "CMYK"):
            image = image.convert("RGBA" if image.has_transparency_data else "RGB")
        pixels = np.atleast_3d(np.array(image))
    exif = info.get("exif", b"").removeprefix(PREFIX) or None
    return Picture(
        pixels,
        extra_samples=int(image.mode == "RGBA"),
        cmyk=image.mode == "CMYK",
        orientation=orientation_of(exif),
        dpi=tuple(map(float, info["dpi"])) if all(info.get("dpi", [0])) else None,  # type: ignore[arg-type]
        icc_profile=info.get("icc_profile"),
        exif=exif,
        native={key: info[key] for key in ("xmp", "comment") if key in info} | {"lossy": lossy},
    )


def write(picture: Picture, path: Path) -> None:
    """Write a JPEG file."""
    height, width, samples = picture.pixels.shape
    mode = {1: "L", 3: "RGB", 4: "CMYK"}[samples]
    options: dict[str, Any] = {
        key: picture.native[key] for key in ("xmp", "comment") if key in picture.native
    }
    if picture.dpi:
        options["dpi"] = picture.dpi
    if picture.exif:
        options["exif"] = PREFIX + picture.exif
    image = Image.frombytes(mode, (width, height), picture.pixels.tobytes())
    image.save(
        path, "JPEG", quality=QUALITY, subsampling=0, icc_profile=picture.icc_profile, **options
    )


FORMAT = Format(
    "JPEG",
    (".jpg", ".jpeg"),
    starting_with(b"\xff\xd8\xff", b"BM", b"GIF8", b"RIFF"),
    reading_one(read),
    writing_one(write),
    dtypes=("uint8",),
    layouts=("grey", "RGB", "CMYK"),
    holds=("colour profile", "EXIF data", "resolution"),
)
