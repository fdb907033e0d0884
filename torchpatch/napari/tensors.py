"""Layers that hold torch tensors, which napari shows as it does any array."""

import sys
from typing import Any

NUMPY_FLOATS = ("torch.float16", "torch.float32", "torch.float64")  # NumPy has no bfloat16.


def without_torch(data: Any) -> Any:
    """Return a tensor as a NumPy array, without a copy if it can, and other data as it is."""
    # Importing torch would freeze the viewer for seconds, and without it there are no tensors.
    torch = sys.modules.get("torch")
    tensor_type: Any = getattr(torch, "Tensor", ())
    if not isinstance(data, tensor_type):
        return data
    if data.is_floating_point() and str(data.dtype) not in NUMPY_FLOATS:
        data = data.float()
    return data.numpy(force=True)
