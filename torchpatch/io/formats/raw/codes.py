"""The numbers of the TIFF, EXIF and DNG tags that raw files need."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from torchpatch.io.formats.tiff.tags import RATIONAL, Tag, numeric
from torchpatch.io.picture import Pixels

UNDEFINED, SIGNED_RATIONAL = 7, 10

SUBFILE_TYPE, WIDTH, HEIGHT, BITS, COMPRESSION, PHOTOMETRIC = 254, 256, 257, 258, 259, 262
MAKE, MODEL, STRIP_OFFSETS, SAMPLES, ROWS_PER_STRIP, STRIP_BYTES = 271, 272, 273, 277, 278, 279
PLANAR, SUB_DIRECTORIES, SUBSAMPLING, POSITIONING = 284, 330, 530, 531
YCBCR, CFA, LINEAR_RAW = 6, 32803, 34892
RAW_PHOTOMETRICS = (CFA, LINEAR_RAW)

EXPOSURE_TIME, F_NUMBER, ISO, EXIF_VERSION, TAKEN = 33434, 33437, 34855, 36864, 36867
FOCAL_LENGTH, COLOUR_SPACE, EXIF_CFA, LENS_MAKE, LENS_MODEL = 37386, 40961, 41730, 42035, 42036

DNG_VERSION, BACKWARD_VERSION, UNIQUE_MODEL = 50706, 50707, 50708
CFA_SIZE, CFA_PATTERN, PLANE_COLOURS, CFA_LAYOUT = 33421, 33422, 50710, 50711
LINEARIZATION, BLACK_SIZE, BLACK, BLACK_OF_COLUMNS, BLACK_OF_ROWS, WHITE = range(50712, 50718)
DEFAULT_SCALE, CROP_ORIGIN, CROP_SIZE, COLOUR_MATRIX = range(50718, 50722)
AS_SHOT_NEUTRAL, GREEN_SPLIT, PRIVATE_DATA = 50728, 50733, 50740
ILLUMINANT, ACTIVE_AREA, MASKED_AREAS, EXTRA_PROFILES = 50778, 50829, 50830, 50933
PREVIEW_COLOUR_SPACE, NOISE_PROFILE = 50970, 51041
OPCODE_LISTS = (51008, 51009, 51022)

PLANE_LETTERS = "RGBCMYW"  # By their codes in CFAPattern and CFAPlaneColor.
_DENOMINATORS = (1, 100, 10_000, 1_000_000)


def rationals(values: ArrayLike, kind: int = RATIONAL) -> Tag:
    """Return a tag of fractions. Whole numbers stay whole, which some readers need."""
    flat = np.asarray(values, float).ravel()
    fitting = [d for d in _DENOMINATORS if np.abs(flat).max() * d < 2**31] or [1]
    below = next((d for d in fitting if not (flat * d % 1).any()), fitting[-1])
    return numeric(kind, np.column_stack([(flat * below).round(), np.full(len(flat), below)]))


def values_of(tag: Tag | None, default: Sequence[float] = ()) -> Pixels:
    """Return a tag's numbers as floats. A fraction over zero is zero."""
    if tag is None:
        return np.array(default, float)
    numbers = tag.numbers.astype(float)
    if tag.kind not in (RATIONAL, SIGNED_RATIONAL):
        return numbers
    above, below = numbers[::2], numbers[1::2]
    return np.divide(above, below, out=np.zeros(len(above)), where=below != 0)
