"""The device that a setting names."""

import re

import torch


def device_named(name: str) -> torch.device:
    """Return the device, if this machine has it. `"auto"` is the GPU with most memory, if any."""
    if name == "auto":
        if not (count := torch.cuda.device_count() if torch.cuda.is_available() else 0):
            return torch.device("cpu")
        memory = [torch.cuda.get_device_properties(n).total_memory for n in range(count)]
        return torch.device("cuda", memory.index(max(memory)))
    if not re.fullmatch(r"cpu|mps|cuda(:\d+)?", name):
        raise ValueError(f"device.name must be auto, cpu, mps, cuda or cuda:N, got {name!r}")
    device = torch.device(name)
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
    if (device.index or 0) >= counts.get(device.type, 1):
        raise ValueError(f"device={name}, but torch finds no such GPU: use device=cpu")
    return device


def described(device: torch.device) -> str:
    """Return a device in words, such as `"cuda:0 (NVIDIA H100)"`."""
    if device.type == "cuda" and torch.cuda.is_available():
        return f"{device} ({torch.cuda.get_device_name(device)})"
    return "the CPU" if device.type == "cpu" else str(device)
