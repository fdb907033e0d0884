"""What a real GPU would refuse, from torch's own dispatch table and its docs on determinism."""

from functools import cache
from importlib.resources import files

import torch
import yaml
from torch.utils._python_dispatch import TorchDispatchMode


@cache
def _declarations():
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    return {one["func"].split("(")[0]: one for one in yaml.load(text, yaml.CSafeLoader)}


@cache
def has_kernel(name, key):
    """An operator without a table is made of others, which are then asked about in turn."""
    declared = _declarations().get(name, {})
    keys = {one for several in declared.get("dispatch", ()) for one in several.split(", ")}
    if key in keys or any(one.startswith("Composite") for one in keys):
        return True
    if "structured_delegate" in declared:
        return has_kernel(declared["structured_delegate"], key)
    return not keys


class Lacking(TorchDispatchMode):
    """Collects the operators inside the block that have no kernel under a dispatch key."""

    def __init__(self, key):
        super().__init__()
        self.key, self.names = key, []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.__name__.removesuffix(".default")
        if operator.namespace == "aten" and not has_kernel(name, self.key):
            self.names.append(name)
        return operator(*args, **kwargs or {})


def raises_if_deterministic(name, args, kwargs):
    """The calls that `torch.use_deterministic_algorithms` lists as errors on CUDA."""
    first = args[0] if args else None
    if torch.is_grad_enabled() and getattr(first, "requires_grad", False):
        mode = kwargs.get("mode")
        if name.startswith(("avg_pool3d", "adaptive_avg_pool", "adaptive_max_pool", "grid_sampl")):
            return True
        if (name, mode) in {("pad", "reflect"), ("interpolate", "linear")}:
            return True
    if name in ("median", "nanmedian"):
        return len(args) > 1 or "dim" in kwargs
    if name == "bincount":
        return len(args) > 1 or kwargs.get("weights") is not None
    return name in ("histc", "put", "put_")
