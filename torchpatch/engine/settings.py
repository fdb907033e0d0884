"""Checks of the settings that several methods share."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

from torchpatch.ops.block_matching import Search
from torchpatch.ops.patches import Extent, per_axis


def count(value: int, name: str, least: int = 1) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def extent(value: Extent | None, name: str) -> Extent | None:
    """Return a checked extent, as an integer or a tuple."""
    if value is None:
        return None
    values = per_axis(value, None, name)
    return values if isinstance(value, Sequence) else values[0]


@dataclass(frozen=True)
class SearchSettings:
    """A user's changes to a method's `Search`. None keeps the method's own choice."""

    size: Extent | None
    members: int | None
    stride: Extent | None
    window: Extent | None

    @classmethod
    def checked(
        cls, size: Extent | None, members: int | None, stride: Extent | None, window: Extent | None
    ) -> "SearchSettings":
        """Check the values, naming them as the methods' arguments do."""
        members = None if members is None else count(members, "members", 2)
        return cls(
            extent(size, "patch_size"), members, extent(stride, "stride"), extent(window, "window")
        )

    def over(self, default: Search) -> Search:
        """Return `default` with the user's changes."""
        if self == UNCHANGED:
            return default
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(default, **{name: v for name, v in given.items() if v is not None})


UNCHANGED = SearchSettings(None, None, None, None)
