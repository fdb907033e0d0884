"""The types of the configs of runs and recipes. Methods and tasks check their own settings."""

from dataclasses import asdict, dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

GROUPS = ("task", "method", "aggregation")  # Each names its class by a `_target_`.


@dataclass
class DataConfig:
    """Which pictures to use. With a `_target_`, `data` also holds that data set's arguments.

    Attributes:
        root: A folder, or None for scikit-image's pictures.
        pictures: File names, or the usual names of classic pictures. Empty means all.
        grey: Whether to turn colour into grey.
        crop: The side of a central crop, or None for whole pictures.
        folder: The one subfolder of `root` to use.
        noisy: For real captures, their names, such as `*_real.png`.
        clean: The names of their truths, whose `*` stands for the same text. None has no truths.
    """

    root: str | None = None
    pictures: list[str] = field(default_factory=list)
    grey: bool = False
    crop: int | None = None
    folder: str | None = None
    noisy: str | None = None
    clean: str | None = None


@dataclass
class DeviceConfig:
    """`auto`, `cpu`, `mps`, `cuda` or `cuda:N`."""

    name: str = "auto"


@dataclass
class RunConfig:
    """One method on one task, or a paper's table of such runs."""

    method: Any = None
    aggregation: Any = None
    task: Any = None
    experiment: Any = None
    data: dict[str, Any] = field(default_factory=lambda: asdict(DataConfig()))
    device: DeviceConfig = field(default_factory=DeviceConfig)
    metrics: list[Any] = field(default_factory=lambda: ["psnr", "ssim"])
    seed: int = 0
    seeding: str = "name"
    output: str = "runs"


@dataclass
class RowConfig:
    """A row of an experiment: a `picture`, or else all the data, and what its runs share."""

    picture: str | None = None
    label: str = ""
    settings: str = ""
    columns: dict[Any, str] | None = None
    published: list[float | None] | None = None


@dataclass
class ExperimentConfig:
    """A table of runs. `settings` and each column are overrides, with spaces between them."""

    title: str = ""
    settings: str = ""
    only: list[str] = field(default_factory=list)
    columns: dict[Any, str] = field(default_factory=dict)
    rows: list[Any] = MISSING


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
