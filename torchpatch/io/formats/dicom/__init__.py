"""DICOM: a file, or a folder of slices. The result is a derived image, in a new series."""

from torchpatch.io.content import Format
from torchpatch.io.formats.dicom.finding import recognises
from torchpatch.io.formats.dicom.reading import read
from torchpatch.io.formats.dicom.writing import plan

FORMAT = Format(
    "DICOM",
    (".dcm", ".dicom", ".ima"),
    recognises,
    read,
    plan,
    several=True,
    holds=("colour profile", "spacing", "axis names"),
    bare=True,
    precedence=5,  # A file's preamble may make it a TIFF too.
)
