"""A stand-in for a GPU: it computes on the CPU, and refuses what the real device would.

It is stricter in one way. Sums that CUDA takes in no fixed order are errors, since results must
repeat. It knows nothing of speed or of rounding.
"""

from contextlib import ExitStack
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from tests.counting import inside_operators
from tests.kernels_of_torch import Lacking, raises_if_deterministic

CPU = torch.device("cpu")
UNORDERED = {"index_add", "index_add_", "scatter_add", "scatter_add_", "cumsum"}
WAITING = {
    *("item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__", "equal"),
    *("nonzero", "masked_select", "unique", "bincount"),
    *("linalg_eigh", "linalg_cholesky", "linalg_solve", "linalg_inv"),
}
UPLOADING = {"tensor", "as_tensor", "new_tensor"}
INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
FOLLOW_THE_FIRST = {"expand_as", "view_as", "reshape_as", "copy_"}
UNTOUCHED = {"device", "_parse_to", "untyped_storage", "_has_compatible_shallow_copy_type"}


class PlacementError(RuntimeError):
    pass


def is_there(value):
    """The mark is on the storage, so that views and detached tensors share it."""
    with torch._C.DisableTorchFunction():
        dense = isinstance(value, Tensor) and value.layout == torch.strided
        return dense and getattr(value.untyped_storage(), "on_pretend_gpu", False)


def _call(function, args, kwargs):
    return function(*args, **kwargs)


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.is_there = torch.device(device).type != "cpu"


class PretendGPU(TorchFunctionMode):
    """Inside the block, `device` works. `waits` counts how often the host would wait for it.

    The host waits when it reads a value, and when it uploads one without `non_blocking`.
    """

    def __init__(self, kind="cuda", free=2**28, cached=0):
        super().__init__()
        self.device, self.free, self.cached, self.waits = torch.device(kind, 0), free, cached, 0
        self._patches = ExitStack()

    def __enter__(self):
        answers = {
            "mem_get_info": lambda _: (self.free, 2**35),
            "memory_reserved": lambda _: self.cached,
            "memory_allocated": lambda _: 0,
        }
        self._patches.enter_context(mock.patch.multiple(torch.cuda, **answers))
        self._patches.enter_context(mock.patch.object(torch, "Generator", Generator))
        # Kernels take raw pointers, so only `tensor` can be held to a device's rules.
        self._patches.enter_context(mock.patch("torchpatch.backends.for_gpu", lambda _: "tensor"))
        self._patches.enter_context(inside_operators())
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name in UNTOUCHED:
            return function(*args, **kwargs)
        if name == "__get__" and is_there(args[0]):
            answers = {"device": self.device, "is_cpu": False, f"is_{self.device.type}": True}
            if function.__self__.__name__ in answers:
                return answers[function.__self__.__name__]
        if name in ("to", "cpu", "cuda"):
            result, there = self._transfer(name, args, kwargs)
        else:
            there = self._place(name, args, kwargs)
            result = (self._run if there else _call)(function, args, kwargs)
        for tensor in tree_leaves(result) if there else ():
            self._mark(tensor, name)
        return result

    def _run(self, function, args, kwargs):
        if self.device.type == "cuda":
            if raises_if_deterministic(name := getattr(function, "__name__", ""), args, kwargs):
                raise PlacementError(f"{name} raises on CUDA under deterministic algorithms")
            return function(*args, **kwargs)
        with Lacking("MPS") as lacking:
            result = function(*args, **kwargs)
        if lacking.names:
            raise PlacementError(f"{lacking.names[0]} has no kernel on MPS")
        return result

    def _transfer(self, name, args, kwargs):
        source, *rest = args
        if name == "to":
            device, dtype, *_ = torch._C._nn._parse_to(*rest, **kwargs)
            if rest and isinstance(rest[0], Tensor) and is_there(rest[0]):
                device = self.device
        else:
            device, dtype = torch.device(name), None
        there = is_there(source) if device is None else device.type == self.device.type
        if device is not None and device.type == "meta":
            return source.to(device, dtype), False
        moved = there != is_there(source)
        self.waits += moved and not (there and kwargs.get("non_blocking"))
        return source.to(CPU, dtype, copy=moved), there

    def _place(self, name, args, kwargs):
        """Check a call, and return whether its result is on the device."""
        leaves = tree_leaves((args, kwargs))
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        there = any(map(is_there, tensors))
        if kwargs.get("device") is not None:
            there = torch.device(kwargs["device"]).type == self.device.type
            kwargs["device"] = CPU if there else kwargs["device"]
        elif there and name in INDEXING:
            there = self._check_indexing(name, args)
        elif there and name in FOLLOW_THE_FIRST:
            there = is_there(args[0])
        elif there:
            self._check_operands(name, tensors)
        self.waits += there and name in UPLOADING and not any(map(is_there, args[-1:]))
        for generator in (leaf for leaf in leaves if isinstance(leaf, Generator)):
            if generator.is_there != there:
                raise PlacementError(f"{name} got a generator of another device")
        return there

    def _check_indexing(self, name, args):
        indices = [index for index in tree_leaves(args[1]) if isinstance(index, Tensor)]
        if not is_there(args[0]) and any(is_there(index) and index.ndim for index in indices):
            raise PlacementError(f"{name} indexes a CPU tensor with one on the device")
        self.waits += any(is_there(i) and (i.dtype == torch.bool or not i.ndim) for i in indices)
        given = args[1] if isinstance(args[1], tuple) else (args[1],)
        on_host = [
            isinstance(i, list) or (getattr(i, "ndim", 0) and not is_there(i)) for i in given
        ]
        self.waits += is_there(args[0]) and any(on_host)  # Such an index is uploaded first.
        return is_there(args[0])

    def _check_operands(self, name, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError("a tensor on the device cannot become a NumPy array")
        if any(tensor.ndim and not is_there(tensor) for tensor in tensors):
            raise PlacementError(f"{name} mixes tensors on the CPU and on the device")
        unsorted = name == "index_add_" and self.device.type == "mps"  # As `add_at` has it there.
        if name in UNORDERED and tensors[0].is_floating_point() and not unsorted:
            raise PlacementError(f"{name} sums in no fixed order on CUDA")
        self.waits += name in WAITING

    def _mark(self, tensor, name):
        if isinstance(tensor, Tensor) and tensor.layout == torch.strided:
            if self.device.type == "mps" and tensor.dtype in (torch.float64, torch.complex128):
                raise PlacementError(f"{name} makes {tensor.dtype}, which MPS lacks")
            tensor.untyped_storage().on_pretend_gpu = True
