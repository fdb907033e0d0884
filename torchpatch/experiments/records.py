"""The stored result of a run: `result.json`, and four pictures for each of its inputs."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any, Self

from torchpatch import io

FORMAT, FORMAT_VERSION = "torchpatch.run", 2
FILE_NAME = "result.json"
ALWAYS = ("psnr", "ssim", "seconds")
VIEWS = ("before", "after", "residual", "uncertainty")


@dataclass
class Score:
    """One picture's result. Without a truth, `psnr` is an estimate, and `ssim` is None.

    `key` names its views, and changes with the data, the seed, and the method's code and weights.
    """

    name: str
    key: str
    psnr: float | None
    ssim: float | None
    seconds: float
    metrics: dict[str, float | None] = field(default_factory=dict)

    def of(self, metric: str) -> float | None:
        """Return a figure, or None if it was not or could not be measured."""
        return getattr(self, metric) if metric in ALWAYS else self.metrics.get(metric)


@dataclass
class Record:
    """A run's config, versions, seed and scores. It is `complete` after its last picture.

    Attributes:
        seeding: What tells one picture's noise from another's: its `"name"`, or its `"position"`.
        goals: The metrics that were asked for, each with its best value: `"high"`, `"low"` or a
            number.
        estimated: Whether the PSNR is estimated, because there is no truth.
        cell: In an experiment's table: its `title`, `row`, `column` and `published` figure.
    """

    label: str
    config: dict[str, Any]
    versions: dict[str, str]
    seed: int
    pictures: list[Score] = field(default_factory=list)
    complete: bool = False
    seeding: str = "position"
    goals: dict[str, str | float] = field(default_factory=lambda: {"psnr": "high", "ssim": "high"})
    estimated: bool = False
    cell: dict[str, Any] = field(default_factory=dict)

    def mean(self, metric: str) -> float:
        """Return a figure's mean over the pictures, which is NaN if one lacks it."""
        values = (score.of(metric) for score in self.pictures)
        return fmean(math.nan if value is None else value for value in values)

    def save(self, folder: Path, outputs: io.Outputs) -> None:
        """Add the record to a set of outputs."""
        text = json.dumps({"format": FORMAT, "version": FORMAT_VERSION, **asdict(self)}, indent=1)
        outputs.add(folder / FILE_NAME, lambda path: path.write_text(text))

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Read a run's folder. The defaults of the newer fields are true of version 1."""
        path = folder / FILE_NAME
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            kind, version = stored.pop("format"), stored.pop("version")
            if kind != FORMAT or version not in range(1, FORMAT_VERSION + 1):
                raise io.FileError(
                    f"{path} has the format {kind!r}, version {version}, and this torchpatch reads "
                    f"{FORMAT!r}, up to version {FORMAT_VERSION}"
                )
            record = cls(**stored | {"pictures": [Score(**score) for score in stored["pictures"]]})
            record._check()
        except io.FileError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise io.FileError(f"{path} is damaged, or not a torchpatch result") from error
        return record

    def _check(self) -> None:
        texts = [self.label, self.config["method"]["_target_"], *self.goals]
        texts += [text for score in self.pictures for text in (score.name, score.key)]
        tables = self.config, self.versions, self.goals, self.cell
        if {*map(type, texts)} != {str} or {*map(type, tables)} != {dict}:
            raise TypeError("a field has the wrong type")
        for metric in (*ALWAYS, *self.goals):
            self.mean(metric)


def view_path(folder: Path, score: Score, view: str) -> Path:
    """Return where one of a picture's views is stored."""
    return folder / f"{Path(score.key).name}-{view}.png"
