"""Modules whose numbers were fitted: loading those that ship, and giving each owner a copy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import TypeVar

import torch
from safetensors import safe_open
from torch import Tensor, nn

from torchpatch.backends.devices import move
from torchpatch.backends.modes import outside_transforms

Fitted = TypeVar("Fitted", bound=nn.Module)


def loaded(make: Callable[[], Fitted], path: Path, kind: tuple[str, str]) -> Fitted:
    """Return a network with the weights of a file, whose format and version must be `kind`."""
    with safe_open(path, "pt") as file, plain_tensors():
        found = tuple((file.metadata() or {}).get(key) for key in ("format", "version"))
        if found != kind:
            raise ValueError(f"{path} is {found[0]} version {found[1]}, not {' '.join(kind)}")
        return filled(make, {key: file.get_tensor(key) for key in file.keys()})  # noqa: SIM118


def filled(make: Callable[[], Fitted], weights: dict[str, Tensor]) -> Fitted:
    """Return a network with these weights as float32 buffers."""
    with torch.device("meta"):  # Random first weights would use the global generator.
        network = make()
    network.load_state_dict({key: one.float() for key, one in weights.items()}, assign=True)
    # Convolutions would otherwise reorder their weights in every call.
    return copied(network.requires_grad_(False), lambda one: _channels_last(one.detach()))


def _channels_last(weight: Tensor) -> Tensor:
    return weight.contiguous(memory_format=torch.channels_last) if weight.ndim == 4 else weight


@contextmanager
def plain_tensors() -> Iterator[None]:
    """Make tensors that can be kept: real ones on the CPU, whatever mode the caller is in."""
    with outside_transforms(), torch.inference_mode(False), torch.device("cpu"):
        yield


def copied(module: Fitted, change: Callable[[Tensor], Tensor]) -> Fitted:
    """Return a module that holds `change` of each tensor, as buffers outside its `state_dict`."""
    twin = object.__new__(type(module))
    # Each of a module's containers is copied, since hooks are added to them in place.
    state = {k: v.copy() if isinstance(v, dict | set) else v for k, v in vars(module).items()}
    tensors = (module._parameters | module._buffers).items()
    state["_buffers"] = {name: None if one is None else change(one) for name, one in tensors}
    state["_parameters"], state["_non_persistent_buffers_set"] = {}, set(state["_buffers"])
    state["_modules"] = {name: copied(child, change) for name, child in module.named_children()}
    vars(twin).update(state)
    return twin


def placed(module: Fitted, like: Tensor) -> Fitted:
    """Return a module on a tensor's device and in its dtype. Gradients reach the module's own."""
    first = next(chain(module.parameters(), module.buffers()))
    if (first.device, first.dtype) == (like.device, like.dtype):
        return module
    return copied(module, lambda one: move(one.to(like.dtype), like.device))
