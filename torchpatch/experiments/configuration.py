"""Composing `conf/`, and building what it describes."""

import difflib
import inspect
import re
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar, cast

import hydra
import torch
import yaml
from hydra.errors import HydraException, InstantiationException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from torchpatch.engine.restorer import Restorer
from torchpatch.experiments.devices import device_named

Kind = TypeVar("Kind")

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries `conf/` inside the package, and a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def compose(name: str, overrides: Sequence[str]) -> DictConfig:
    """Compose a config, turning Hydra's complaints into one line with a suggestion."""
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return compose_checked(name, overrides)


def compose_checked(name: str, overrides: Sequence[str]) -> DictConfig:
    """Do as `compose` does where Hydra is initialised already."""
    try:
        return hydra.compose(name, list(overrides))
    except MissingConfigException as error:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        hint = suggestion(option, error.options or [])
        raise ValueError(f"there is no {group or 'config'} named {option!r}{hint}") from error
    except (yaml.YAMLError, UnicodeError, OSError) as error:
        raise ValueError(_unreadable(error)) from error
    except (HydraException, OmegaConfBaseException) as error:
        if added := re.search(r"An item is already at '([^']+)'", str(error)):
            raise ValueError(f"{added[1]} is a setting already: leave out its +") from error
        unknown = re.search(r"Could not override '([^']+)'", str(error))
        if unknown is None:
            reason = " ".join(str(error.__cause__ or "").split("\n")[:1])
            raise ValueError(
                f"bad setting: {str(error).splitlines()[0]} {reason}".strip()
            ) from error
        key = unknown[1]
        others = [override for override in overrides if override.split("=")[0] != key]
        keys = list(_keys(OmegaConf.to_container(compose_checked(name, others))))
        keys += [group.name for group in CONF.iterdir() if group.is_dir()]
        raise ValueError(f"there is no setting {key!r}{suggestion(key, keys)}") from error


def _unreadable(error: Exception) -> str:
    """Name the file that Hydra was reading, which only its own frames know."""
    frames = (frame.f_locals for frame, _ in traceback.walk_tb(error.__traceback__))
    names = [getattr(own.get("f"), "name", None) or own.get("full_path") for own in frames]
    file = next((name for name in reversed(names) if name), "a config file")
    if isinstance(error, UnicodeError):
        return f"{file} is not UTF-8 text"
    if not isinstance(error, yaml.MarkedYAMLError) or not (mark := error.problem_mark):
        return f"{file} cannot be read as settings: {str(error).splitlines()[0]}"
    with suppress(OSError, IndexError):
        if "\t" in Path(file).read_text("utf-8").splitlines()[mark.line]:
            return f"{file}, line {mark.line + 1}: YAML takes spaces here, and this has a tab"
    return f"{file}, line {mark.line + 1}: {error.problem}"


def typed(kind: type[Kind], node: Any, where: str) -> Kind:
    """Return settings as a dataclass, or say which of them is unknown, missing or mistyped."""
    given = OmegaConf.to_container(node, resolve=True) if OmegaConf.is_config(node) else node
    if not isinstance(given, dict):
        raise ValueError(f"{where} must hold keys and values, got {given!r}")
    known = [one.name for one in fields(kind)]  # type: ignore[arg-type]
    for key in given.keys() - known:
        raise ValueError(f"{where} has no setting {key!r}{suggestion(str(key), known)}")
    # An editor leaves a key without a value when its last item is deleted.
    given = {key: value for key, value in given.items() if value is not None}
    try:
        return cast(Kind, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(kind), given)))
    except MissingMandatoryValue as error:
        raise ValueError(f"{where} lacks {error.key}") from error
    except (OmegaConfBaseException, TypeError) as error:
        key = f"{key}: " if (key := getattr(error, "full_key", None)) else ""
        raise ValueError(f"{where}: {key}{str(error).splitlines()[0]}") from error


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items() if isinstance(node, dict) else ():
        if not key.startswith("_"):
            yield prefix + key
            yield from _keys(value, f"{prefix}{key}.")


def suggestion(word: str, known: Sequence[str]) -> str:
    """Return the end of an error message: the nearest known word, or all of them."""
    nearest = [key for key in known if key.endswith(f".{word}")]
    nearest = nearest or difflib.get_close_matches(word, known, n=1)
    return f": did you mean {nearest[0]!r}?" if nearest else f": choose from {', '.join(known)}"


@contextmanager
def _unwrapped() -> Iterator[None]:
    try:
        yield
    except InstantiationException as error:
        lines = str(error.__cause__ or error).splitlines() or [repr(error.__cause__)]
        # Hydra puts what it could not load on one line, and the cause on the next.
        raise ValueError(" ".join(lines[: 1 + lines[0].endswith(":")])) from error


def build(node: DictConfig, **extra: Any) -> Any:
    """Instantiate a config's `_target_`."""
    with _unwrapped():
        return hydra.utils.instantiate(node, **extra, _convert_="all")


class Mismatch(ValueError):
    """Two settings that are each valid cannot go together. A sweep goes on past such a job."""


def takes_aggregation(config: DictConfig) -> bool:
    """Return whether the configured method has patch posteriors to aggregate."""
    plain = build(config.method)
    if isinstance(plain, Restorer):
        return hasattr(plain, "aggregation")
    return (
        "aggregation"
        in inspect.signature(hydra.utils.get_object(config.method._target_)).parameters
    )


def build_method(config: DictConfig) -> Any:
    """Return the configured method, with the configured aggregation if there is one."""
    if not config.get("aggregation"):
        return build(config.method)
    if not takes_aggregation(config):
        name = config.method._target_.rpartition(".")[2]
        raise ValueError(f"{name} has no patch posteriors to aggregate")
    return build(config.method, aggregation=config.aggregation)


def choose_device(config: DictConfig) -> torch.device:
    """Return the configured device, if this machine has it."""
    return device_named(config.device.name)
