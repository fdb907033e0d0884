"""The types of the configs of runs and recipes. Methods and tasks check their own settings."""

from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING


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


@dataclass
class RecipeConfig:
    """One fit of something that ships.

    Attributes:
        recipe: The fit, and its own settings.
        pictures: Folders of clean photographs.
        output: The only folder that is written to.
        seed: Of all random numbers.
        start: A file of fitted numbers to go on from.
    """

    recipe: Any = MISSING
    pictures: list[str] = MISSING
    output: str = MISSING
    seed: int = 0
    start: str | None = None


def register() -> None:
    """Make the schemas available to `conf/run.yaml` and `conf/recipes.yaml`."""
    ConfigStore.instance().store("recipes_schema", RecipeConfig)
    ConfigStore.instance().store("run_schema", RunConfig)
