"""What lets a recipe go on after it was stopped, and only if it is still the same fit."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path

from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from torchpatch.storing import replacing


def fingerprint(pictures: Sequence[Path], *inputs: object) -> str:
    """Return a short hash of the photographs, and of any settings, files and modules."""
    files = [file for folder in pictures for file in sorted(folder.glob("*.png"))]
    digest = hashlib.sha256()
    for one in (*files, *inputs):
        if isinstance(one, nn.Module):
            for tensor in (*one.parameters(), *one.buffers()):
                digest.update(tensor.detach().numpy().tobytes())
        else:
            digest.update(one.read_bytes() if isinstance(one, Path) else repr(one).encode())
    return digest.hexdigest()[:12]


def kept(path: Path, make: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
    """Return the tensors in a file, which is made first if it is not there."""
    if not path.exists():
        with replacing(path) as unfinished:
            save_file({name: one.contiguous() for name, one in make().items()}, unfinished)
    return load_file(path)
