"""Restore images from their own patches, with a per-pixel uncertainty and no training set."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from torchpatch import _moved  # noqa: F401

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchpatch._api import *  # noqa: F403
else:
    # Names load on first use, so that `torchpatch --help` answers without importing torch.
    def __getattr__(name: str) -> Any:
        if name == "__all__" or (name.isidentifier() and not name.startswith("_")):
            # A submodule must not load the whole interface, which may be half-way through it.
            if importlib.util.find_spec(f"torchpatch.{name}"):
                return importlib.import_module(f"torchpatch.{name}")
            api = importlib.import_module("torchpatch._api")
            if name == "__all__" or name in api.__all__:
                return globals().setdefault(name, getattr(api, name))
        raise AttributeError(f"module 'torchpatch' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "transforms"]
