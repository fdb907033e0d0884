"""The types of `torchpatch run`'s config. Methods and tasks check their own settings."""

from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore


@dataclass
class DataConfig:
    """Which clean pictures to use.

    Attributes:
        root: A folder, or None for scikit-image's pictures.
        pictures: File names, or the usual names of classic pictures. Empty means all.
        grey: Whether to turn colour into grey.
        crop: The side of a central crop, or None for whole pictures.
    """

    root: str | None = None
    pictures: list[str] = field(default_factory=list)
    grey: bool = False
    crop: int | None = None


@dataclass
class DeviceConfig:
    """`auto`, `cpu`, `cuda` or `cuda:N`."""

    name: str = "auto"


@dataclass
class RunConfig:
    """One method on one task, or a paper's table of such runs."""

    method: Any = None
    aggregation: Any = None
    task: Any = None
    experiment: Any = None
    data: DataConfig = field(default_factory=DataConfig)
    device: DeviceConfig = field(default_factory=DeviceConfig)
    seed: int = 0
    output: str = "runs"


def register() -> None:
    """Make the schema available to `conf/run.yaml`."""
    ConfigStore.instance().store("run_schema", RunConfig)
