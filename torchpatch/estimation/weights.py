"""Loading the small networks that ship in the package."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch
from safetensors import safe_open
from torch import nn

from torchpatch.backends.devices import move

Network = TypeVar("Network", bound=nn.Module)


def loaded(
    make: Callable[[], Network],
    path: Path,
    kind: tuple[str, str],
    device: torch.device,
    dtype: torch.dtype = torch.float32,
) -> Network:
    """Return a network with the weights of a file, whose format and version must be `kind`."""
    with safe_open(path, "pt") as file, torch.inference_mode(False):
        found = tuple((file.metadata() or {}).get(key) for key in ("format", "version"))
        if found != kind:
            raise ValueError(f"{path} is {found[0]} version {found[1]}, not {' '.join(kind)}")
        with torch.device("meta"):  # Random first weights would use the global generator.
            network = make()
        with torch.device("cpu"):
            weights = {key: file.get_tensor(key).to(dtype) for key in file.keys()}  # noqa: SIM118
        network.load_state_dict({k: move(v, device) for k, v in weights.items()}, assign=True)
    return network.requires_grad_(False)
