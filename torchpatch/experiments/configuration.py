"""Composing `conf/`, and building what it describes."""

import difflib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.errors import HydraException, InstantiationException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchpatch.engine.restorer import Restorer
from torchpatch.experiments.devices import device_named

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
    except (HydraException, OmegaConfBaseException) as error:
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
        reason = error.__cause__ or error
        raise ValueError(str(reason).splitlines()[0]) from error


def build(node: DictConfig, **extra: Any) -> Any:
    """Instantiate a config's `_target_`."""
    with _unwrapped():
        return hydra.utils.instantiate(node, **extra, _convert_="all")


def build_method(config: DictConfig) -> Any:
    """Return the configured method, with the configured aggregation if there is one."""
    if not config.get("aggregation"):
        return build(config.method)
    plain = build(config.method)
    if isinstance(plain, Restorer) and not hasattr(plain, "aggregation"):
        raise ValueError(f"{type(plain).__name__} has no patch posteriors to aggregate")
    return build(config.method, aggregation=config.aggregation)


def choose_device(config: DictConfig) -> torch.device:
    """Return the configured device, if this machine has it."""
    return device_named(config.device.name)
