"""The fitted constants of all schedules, as a module. `docs/model.md` says where they come from."""

import json
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

from torchpatch.backends.devices import move
from torchpatch.estimation.weights import plain_tensors

FITTED = Path(__file__).with_name("schedules.json")


class ScheduleConstants(nn.Module):
    """A schedule's tables are `<name>_0` and so on, and its calibration is `<name>_variance`.

    A flat list in the file holds positive constants. Its table holds their logs, which any step of
    training may change.
    """

    def __init__(self, path: Path = FITTED) -> None:
        super().__init__()
        for name, entry in json.loads(path.read_text()).items():
            stored = entry.get("constants", [])
            several = name.startswith("scales")
            for index, rows in enumerate(stored if several or not stored else [stored]):
                table = torch.tensor(rows, dtype=torch.float32)
                self.register_buffer(f"{name}_{index}", table.log() if table.ndim == 1 else table)
            weights = torch.tensor(entry["variance"], dtype=torch.float32)
            self.register_buffer(f"{name}_variance", weights)

    def table(self, name: str, like: Tensor, index: int | str = 0) -> Tensor:
        """Return one of a schedule's tables, or its `"variance"`, for computing with `like`."""
        return move(getattr(self, f"{name}_{index}").to(like.dtype), like.device)


@cache
def shipped() -> ScheduleConstants:
    """Return the constants that ship in the package. They are shared, and must not be changed."""
    with plain_tensors():
        return ScheduleConstants()
