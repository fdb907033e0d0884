"""Picture files in and out."""

from torchpatch.io.content import Content
from torchpatch.io.files import DEFAULT_MAX_PIXELS, announce, encode, plan, read, read_all
from torchpatch.io.outputs import Outputs, check_output
from torchpatch.io.picture import FileError, Picture

__all__ = [
    "DEFAULT_MAX_PIXELS",
    "Content",
    "FileError",
    "Outputs",
    "Picture",
    "announce",
    "check_output",
    "encode",
    "plan",
    "read",
    "read_all",
]
