"""A task's `dtype=`: the data becomes floats before the work, and the result is cast after it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from torchpatch.observation.layout import as_tensor, cast, float_type
from torchpatch.observation.observation import Observation

DType = torch.dtype | DTypeLike | None


@dataclass(frozen=True)
class OutputType:
    """The dtype that a caller wants, or None for the data's own."""

    dtype: torch.dtype | None

    @classmethod
    def of(cls, dtype: DType) -> "OutputType":
        """Read a dtype of torch or NumPy, or its name."""
        if dtype is not None and not isinstance(dtype, torch.dtype):
            try:
                dtype = torch.bfloat16 if dtype == "bfloat16" else _in_torch(dtype)
            except TypeError as error:
                raise TypeError(f"dtype must be a type such as 'float32', got {dtype!r}") from error
        if dtype == torch.bool:
            raise TypeError("dtype must be a type of integers or floats, got bool")
        return cls(dtype)

    def widened(self, data: Any) -> Any:
        """Return data as floats that hold both it and the result."""
        if self.dtype is None or not hasattr(data, "dtype") or str(data.dtype).endswith("bool"):
            return data
        is_tensor = isinstance(data, Tensor)
        own = data.dtype if is_tensor else _in_torch(data.dtype)
        if own.is_complex != self.dtype.is_complex:
            raise TypeError(f"dtype={self.dtype} cannot hold the result for data of {data.dtype}")
        device = data.device if is_tensor else torch.device("cpu")
        wide = torch.promote_types(float_type(own, device), float_type(self.dtype, device))
        return data.to(wide) if is_tensor else data.astype(_in_numpy(wide))

    def observed(self, seen: Observation[Any]) -> Observation[Any]:
        """Do as `widened` does, to an observation's data."""
        changes = self.dtype is not None and isinstance(seen, Observation)
        return replace(seen, data=self.widened(seen.data)) if changes else seen

    def cast(self, image: Any) -> Any:
        """Return a tensor, a masked or plain array, or a Dask array in the wanted dtype."""
        if self.dtype is None:
            return image
        if isinstance(image, Tensor):
            return cast(image, self.dtype)
        if hasattr(image, "map_blocks"):
            return image.map_blocks(self.cast, dtype=_in_numpy(self.dtype))
        values = cast(as_tensor(np.ma.getdata(image), "the result"), self.dtype).numpy()
        return np.ma.array(values, mask=image.mask) if np.ma.isMaskedArray(image) else values


def _in_torch(dtype: Any) -> torch.dtype:
    return torch.from_numpy(np.empty(0, np.dtype(dtype).newbyteorder("="))).dtype


def _in_numpy(dtype: torch.dtype) -> np.dtype[Any]:
    return torch.empty(0, dtype=dtype, device="cpu").numpy().dtype
