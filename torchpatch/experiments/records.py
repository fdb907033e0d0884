"""The stored result of a run: `result.json`, and four pictures for each of its inputs."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from torchpatch import io

FORMAT, FORMAT_VERSION = "torchpatch.run", 1
FILE_NAME = "result.json"
VIEWS = ("before", "after", "residual", "uncertainty")


@dataclass
class Score:
    """One picture's result. `key` names its views, and changes with any input's content."""

    name: str
    key: str
    psnr: float
    ssim: float
    seconds: float


@dataclass
class Record:
    """A run's config, versions, seed and scores. It is `complete` after its last picture."""

    label: str
    config: dict[str, Any]
    versions: dict[str, str]
    seed: int
    pictures: list[Score] = field(default_factory=list)
    complete: bool = False

    def mean(self, name: str) -> float:
        """Return the mean of a score over the pictures."""
        return sum(getattr(score, name) for score in self.pictures) / len(self.pictures)

    def save(self, folder: Path, outputs: io.Outputs) -> None:
        """Add the record to a set of outputs."""
        text = json.dumps({"format": FORMAT, "version": FORMAT_VERSION, **asdict(self)}, indent=1)
        outputs.add(folder / FILE_NAME, lambda path: path.write_text(text))

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Read a run's folder."""
        path = folder / FILE_NAME
        try:
            stored = json.loads(path.read_text())
            kind, version = stored.pop("format"), stored.pop("version")
            if (kind, version) != (FORMAT, FORMAT_VERSION):
                raise io.FileError(
                    f"{path} has the format {kind!r}, version {version}, and this torchpatch reads "
                    f"{FORMAT!r}, version {FORMAT_VERSION}"
                )
            return cls(**stored | {"pictures": [Score(**score) for score in stored["pictures"]]})
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError) as error:
            raise io.FileError(f"{path} is damaged, or not a torchpatch result") from error


def view_path(folder: Path, score: Score, view: str) -> Path:
    """Return where one of a picture's views is stored."""
    return folder / f"{Path(score.key).name}-{view}.png"
