"""Writing a network's file so that equal weights give equal bytes."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchpatch.storing import replacing

LENGTH_BYTES = 8  # A safetensors file starts with the length of its JSON header.


@contextmanager
def writing_weights(path: Path) -> Iterator[Path]:
    """Do as `replacing` does, and sort the metadata, which safetensors leaves in any order."""
    with replacing(path) as unfinished:
        yield unfinished
        with unfinished.open("r+b") as file:
            length = int.from_bytes(file.read(LENGTH_BYTES), "little")
            header = json.loads(file.read(length))
            header["__metadata__"] = dict(sorted(header["__metadata__"].items()))
            file.seek(LENGTH_BYTES)
            file.write(json.dumps(header, separators=(",", ":")).encode().ljust(length))
