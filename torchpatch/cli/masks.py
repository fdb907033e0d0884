"""Which pixels to fill, from a mask file or from transparency, as editors save them."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpatch import io
from torchpatch.io.picture import Picture, Pixels

# A mask's background reaches this many median absolute deviations: about four sigma.
DEVIATIONS = 6
# JPEG leaves this much ringing beside a white stroke, down to a quality of about 60.
RINGING = 1 / 6
# Editors premultiply in 8 bits, which moves the colour of a stroke's soft edge by up to this much.
ROUNDING = 2 / 255

log = logging.getLogger("torchpatch")


def painted(path: Path, picture: Picture, max_pixels: int) -> Pixels:
    """Return where a mask file has any paint, as `(*frames, H, W)` of the picture."""
    try:
        mask = io.read(path, max_pixels)
    except io.FileError as error:
        raise io.FileError(f"{path}: {error}") from error
    sizes = [p.pixels.shape[:-1] for p in (mask, picture)]
    if sizes[0] not in (sizes[1], sizes[1][-2:]):
        found, wanted = (" x ".join(map(str, size)) for size in sizes)
        raise ValueError(f"the mask {path} is {found} pixels, and the picture {wanted}")
    lossy, opacity = mask.native.get("lossy", False), mask.opacity()
    if opacity is not None and _only_alpha_varies(mask, opacity, lossy):
        strokes = _strokes(opacity, lossy)
        # Some programs erase what is to be filled. Their masks are mostly opaque.
        level = logging.WARNING if strokes.mean() > 0.5 else logging.INFO
        message = "The mask %s has one colour, so what is opaque in it is filled: %.3g%%"
        log.log(level, message, path, 100 * strokes.mean())
        return np.broadcast_to(strokes, sizes[1])
    paint = _paint(mask, _white(mask))
    cover = paint.min(-1)
    if 2 * cover.max() < paint.max():  # Nothing is white, so the brush had a colour.
        cover = paint.max(-1)
    strokes = _strokes(cover, lossy)
    if not strokes.any():
        log.warning("The mask %s has no white pixels, so nothing is filled", path)
    return np.broadcast_to(strokes, sizes[1])


def _white(mask: Picture) -> float:
    """Return the value of full paint, which is 1 or 255 in many masks of a wider type."""
    highest = mask.pixels[..., : mask.channels].max()
    return next((top for top in (1, 255) if highest <= top), mask.opaque)


def _paint(mask: Picture, white: float) -> Pixels:
    """Return a mask's colours from 0 to 1, times its opacity."""
    values = mask.pixels[..., : mask.channels]
    paint = values.astype(np.float32) / max(white, float(values.max()))
    if (opacity := mask.opacity()) is not None and not mask.premultiplied:
        paint *= opacity[..., None]
    return paint


def _only_alpha_varies(mask: Picture, opacity: Pixels, lossy: bool) -> bool:
    """Return whether a mask has transparency, and all that shows of it has one colour."""
    if opacity.min() == opacity.max():
        return False
    paint = _paint(mask, mask.opaque if lossy else _white(mask))
    solid = np.unravel_index(opacity.argmax(), opacity.shape)
    in_one_colour = opacity[..., None] * (paint[solid] / opacity[solid])
    return bool(np.abs(paint - in_one_colour).max() <= (RINGING if lossy else ROUNDING))


def erased(picture: Picture) -> Pixels:
    """Return where a picture is more transparent than its most opaque part, or has no data."""
    opacity = picture.opacity()
    if opacity is None and (gaps := picture.gaps()) is not None:
        log.info("Filling what has no data: %.3g%% of the picture", 100 * gaps.mean())
        return np.asarray(gaps.any(-1))
    if opacity is not None and not opacity.any():
        raise ValueError("the whole picture is transparent, so nothing is known")
    if opacity is None or not (holes := _strokes(1 - opacity / opacity.max(), lossy=False)).any():
        raise ValueError("nothing in it is transparent: give --mask FILE, white where to fill")
    log.info("Filling what is transparent: %.3g%% of the picture", 100 * holes.mean())
    return holes


def made_opaque(picture: Picture, holes: Pixels, keep_background: bool) -> Picture:
    """Return the picture with its highest alpha in the holes.

    With `keep_background`, transparency that reaches the border and lies mostly outside the holes
    stays, so that a stroke across a cut-out's outline does not change the outline.
    """
    if picture.alpha is None:
        return picture
    pixels, holes = picture.pixels.copy(), holes.copy()
    alpha = pixels[..., picture.alpha]
    highest = alpha.max() or picture.opaque
    from scipy import ndimage

    for frame in np.ndindex(alpha.shape[:-2]) if keep_background else ():
        labels, count = ndimage.label(alpha[frame] < highest)
        kept = np.zeros(count + 1, bool)
        kept[np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])] = True
        covered = np.bincount(labels[holes[frame]], minlength=count + 1)
        kept &= 2 * covered < np.bincount(labels.flat)
        holes[frame] &= ~kept[labels]
    alpha[holes] = highest
    return replace(picture, pixels=pixels)


def made_valid(picture: Picture, holes: Pixels) -> Picture:
    """Return the picture with data in the holes, so that what fills them stays."""
    if picture.gaps() is None:
        return picture
    pixels = picture.pixels.copy()
    pixels[holes, : picture.channels] = picture.blank == 0
    valid = None if picture.valid is None else picture.valid | holes[..., None]
    return replace(picture, pixels=pixels, valid=valid)


def _strokes(cover: Pixels, lossy: bool) -> Pixels:
    """Return where a cover of 0 to 1 stands above its background, however little."""
    dark = cover[cover <= 0.5]
    if not dark.size:
        return np.ones(cover.shape, bool)
    background = np.median(dark)
    # Then the greys are a soft brush, and not noise.
    if 4 * np.count_nonzero(dark == 0) >= dark.size:
        background = 0
    else:
        background = min(background + DEVIATIONS * np.median(np.abs(dark - background)), 0.5)
    if not lossy:
        return cover > background
    strokes = cover > min(background + RINGING, 0.5)
    from scipy import ndimage

    return ndimage.maximum_filter(strokes, 3, axes=(-2, -1)) & (cover > background)
