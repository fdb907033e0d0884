"""Picture files in and out."""

from torchpatch.io.formats import DEFAULT_MAX_PIXELS, READABLE, WRITABLE, check_fits, encode, read
from torchpatch.io.outputs import Outputs, check_output
from torchpatch.io.picture import FileError, Picture

__all__ = [
    "DEFAULT_MAX_PIXELS",
    "READABLE",
    "WRITABLE",
    "FileError",
    "Outputs",
    "Picture",
    "check_fits",
    "check_output",
    "encode",
    "read",
]
