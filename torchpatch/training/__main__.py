"""Run a recipe of `conf/recipe/`, with Hydra's overrides.

python -m torchpatch.training recipe=NAME 'pictures=[FOLDER,...]' output=FOLDER [seed=N]
    [start=FILE] [recipe.SETTING=VALUE ...]
"""

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import torch
from omegaconf import DictConfig, OmegaConf

from torchpatch.backends.settings import standard_settings
from torchpatch.experiments import schema
from torchpatch.experiments.configuration import CONF, build, compose
from torchpatch.interruptions import stopping_as_ctrl_c

HERE = Path(__file__).resolve().parent
INTERRUPTED = 130


def run(overrides: Sequence[str]) -> Path:
    """Run the recipe that the overrides describe, and return the file that it made."""
    import_module("torchpatch.training.simulation")  # Without OpenCV, this says what to install.
    schema.register()
    config = compose("recipes", overrides)
    _check(config)
    fit, output = build(config.recipe, _partial_=True), Path(config.output)
    start = None if config.start is None else Path(config.start)
    output.mkdir(parents=True, exist_ok=True)
    with standard_settings():
        made: Path = fit(list(map(Path, config.pictures)), output, config.seed, start=start)
    OmegaConf.save(config, output / "recipe.yaml")
    return made


def _check(config: DictConfig) -> None:
    """Refuse what would fail late, or would overwrite an input or the package's own files."""
    if missing := OmegaConf.missing_keys(config):
        raise ValueError(f"give {' and '.join(f'{key}=' for key in sorted(missing))}")
    for key, value in config.recipe.items():
        if isinstance(value, int | float) and not value > 0 and (key, value) != ("curriculum", 0):
            raise ValueError(f"recipe.{key!s} must be above 0, got {value}")
    if config.seed < 0:
        raise ValueError(f"seed must be at least 0, got {config.seed}")
    if not config.pictures:
        raise ValueError("pictures must name at least one folder")
    for folder in map(Path, config.pictures):
        if not any(folder.glob("*.png")):
            raise ValueError(f"{folder} is not a folder of PNG files")
    output = Path(config.output).resolve()
    if output.is_relative_to(HERE.parent):
        raise ValueError(f"output={config.output} lies in the package: name another folder")
    if config.start is not None:
        if not Path(config.start).is_file():
            raise ValueError(f"start={config.start} is not a file")
        if Path(config.start).resolve().parent == output:
            raise ValueError(f"start={config.start} would be overwritten: name another output")


@contextmanager
def _logging() -> Iterator[None]:
    """Show what the fits log, but not what is said about each simulated picture's noise."""
    log, handler = logging.getLogger("torchpatch"), logging.StreamHandler()
    handler.addFilter(lambda record: Path(record.pathname).resolve().is_relative_to(HERE))
    level = log.level
    log.setLevel(logging.DEBUG)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def main(overrides: Sequence[str]) -> int:
    """Run the command, and return its exit status."""
    if not overrides or {"-h", "--help"} & set(overrides):
        names = sorted(file.stem for file in (CONF / "recipe").glob("*.yaml"))
        print(f"{__doc__}\nThe recipes: {', '.join(names)}.")
        return 0
    try:
        with stopping_as_ctrl_c(), _logging():
            print(run(overrides))
    except (ValueError, OSError, ArithmeticError, ImportError) as error:
        print(f"torchpatch: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchpatch: interrupted; the same command goes on from here", file=sys.stderr)
        return INTERRUPTED
    return 0


if __name__ == "__main__":
    torch.set_flush_denormal(True)  # Denormal numbers are slow on a CPU, and training makes some.
    raise SystemExit(main(sys.argv[1:]))
