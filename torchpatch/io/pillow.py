"""What the formats that Pillow decodes have in common."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL.ImageFile import ImageFile

from torchpatch.io.content import Content
from torchpatch.io.exif import PREFIX, lost_by_turning, orientation_of
from torchpatch.io.picture import FileError, Picture, Pixels, check_size


def read_with(reader: type[ImageFile], path: Path, max_pixels: int, lossy: bool = False) -> Content:
    """Read a picture of 8-bit samples.

    `Image.open` has a global size limit of its own, far below ours. A `reader` has none.
    """
    with path.open("rb") as file:
        image: Any = reader(file)
        check_size((image.height, image.width), 1, max_pixels)
        if getattr(image, "n_frames", 1) > 1:
            raise FileError("animations are not supported: save the frames as a multi-page TIFF")
        image.load()
        info = image.info
        if image.mode != "CMYK":
            mode = ("L" if image.mode in ("1", "L") else "RGB") + "A" * image.has_transparency_data
            image = image if image.mode == mode else image.convert(mode)
        pixels = np.atleast_3d(np.array(image))
    return described(pixels, image.mode, info, lossy)


def described(pixels: Pixels, mode: str, info: dict[Any, Any], lossy: bool) -> Content:
    """Return pixels with the metadata that Pillow found in their file."""
    exif = info.get("exif", b"").removeprefix(PREFIX) or None
    across, down = map(float, info.get("dpi", (0, 0)))
    picture = Picture(
        pixels,
        extra_samples=int(mode.endswith("A")),
        cmyk=mode == "CMYK",
        orientation=orientation_of(exif),
        dpi=(across, down) if across > 0 and down > 0 else None,
        icc_profile=info.get("icc_profile"),
        exif=exif,
        xmp=info.get("xmp"),
        native={"lossy": lossy},
    )
    return Content((picture,), own=("comment",) * ("comment" in info) + lost_by_turning(exif))
