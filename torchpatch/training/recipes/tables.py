"""A `schedules.json` in an output folder: a copy of another, with some schedules fitted anew."""

import json
from collections.abc import Collection, Sequence
from pathlib import Path

from torch import Tensor

from torchpatch.methods.progressive.constants import FITTED, ScheduleConstants
from torchpatch.storing import replacing


class Tables:
    """The entries of `start`, or else the shipped ones, on their way to the folder `output`.

    Attributes:
        constants: The entries as they were read.
        path: Where they are written.
    """

    def __init__(self, start: Path | None, output: Path) -> None:
        source, self.path = start or FITTED, output / FITTED.name
        if self.path.resolve() in (source.resolve(), FITTED.resolve()):
            raise ValueError(f"{self.path} would be overwritten: name another output folder")
        try:
            self.constants = ScheduleConstants(source)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{source} is not a file of schedules") from error
        self._entries = json.loads(source.read_text())
        if missing := json.loads(FITTED.read_text()).keys() - self._entries.keys():
            raise ValueError(f"{source} lacks the schedule {min(missing)!r}")

    def set(self, name: str, field: str, fitted: Tensor | Sequence[Tensor], decimals: int) -> None:
        """Replace a schedule's `"constants"` or its `"variance"`."""
        if not all(part.isfinite().all() for part in fitted):
            raise ArithmeticError(f"the fit of {name!r} did not end on finite numbers")
        rounded = [part.detach().double().round(decimals=decimals).tolist() for part in fitted]
        self._entries[name][field] = rounded

    def write(self) -> Path:
        """Write all entries, each on a line of its own, and return the file."""
        lines = (f'"{name}": {json.dumps(own)}' for name, own in sorted(self._entries.items()))
        with replacing(self.path) as unfinished:
            unfinished.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return self.path


def chosen(names: Sequence[str] | str | None, known: Collection[str]) -> list[str]:
    """Return the names of some schedules, or of all that a recipe knows."""
    names = list(known) if names is None else [names] if isinstance(names, str) else list(names)
    if not names or not set(names) <= set(known):
        raise ValueError(f"names must be among {', '.join(known)}, got {names}")
    return names
