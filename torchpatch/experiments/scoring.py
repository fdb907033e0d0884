"""The `metrics` of a run: ours by name, and anyone's by `_target_`."""

import math
from collections.abc import Callable
from statistics import NormalDist, fmean
from typing import Any, NamedTuple

import torch
from omegaconf import DictConfig
from torch import Tensor

from torchpatch.experiments import metrics
from torchpatch.experiments.configuration import build, suggestion

COVERAGE = 0.9
HIGHEST_PSNR = 999.0  # JSON has no infinity.


class Outcome(NamedTuple):
    """A picture's estimate, its variance and its truth, each `(channels, H, W)`, and its data."""

    image: Tensor
    variance: Tensor | None
    truth: Tensor | None
    before: Tensor


class Metric(NamedTuple):
    """A measure, which is None where it cannot be taken, and its best value. See `Record.goals`."""

    of: Callable[[Outcome], float | None]
    goal: str | float


def _against_truth(measure: Callable[[Tensor, Tensor], Any]) -> Callable[[Outcome], float | None]:
    return lambda one: None if one.truth is None else float(measure(one.image, one.truth))


def _coverage(one: Outcome) -> float | None:
    if one.truth is None or one.variance is None:
        return None
    reach = NormalDist().inv_cdf((1 + COVERAGE) / 2) * one.variance.sqrt()
    return float(((one.image - one.truth).abs() <= reach).float().mean())


def _light(one: Outcome) -> float:
    return float(one.image.double().sum() / (one.before if one.truth is None else one.truth).sum())


NAMED = {
    "psnr": Metric(_against_truth(lambda a, b: min(metrics.psnr(a, b), HIGHEST_PSNR)), "high"),
    "ssim": Metric(_against_truth(metrics.ssim), "high"),
    "coverage": Metric(_coverage, COVERAGE),
    "light": Metric(_light, 1.0),
}


def metrics_of(config: DictConfig) -> dict[str, Metric]:
    """Return the configured metrics, by name."""
    found = {}
    for node in config.metrics:
        if isinstance(node, DictConfig) and "_target_" in node:
            name, metric = _outsiders(node)
        elif isinstance(node, str) and node.lower() in NAMED:
            name, metric = node.lower(), NAMED[node.lower()]
        else:
            hint = suggestion(str(node), list(NAMED))
            raise ValueError(f"there is no metric {node!r}{hint} (or give a _target_)")
        if name in found:
            raise ValueError(f"two metrics are named {name!r}")
        found[name] = metric
    return found


def _outsiders(node: DictConfig) -> tuple[str, Metric]:
    """A class is built with the node's arguments, and a function gets them in each call."""
    own = {key: value for key, value in node.items() if key not in ("name", "goal")}
    measure = build(DictConfig(own), _partial_=True)
    measure = measure() if isinstance(measure.func, type) else measure
    name = str(node.get("name", node._target_.rpartition(".")[2]))
    goal = node.get("goal", "low" if getattr(measure, "higher_is_better", 1) is False else "high")
    if name in (*NAMED, "seconds"):
        raise ValueError(f"{node._target_} would replace our metric {name!r}: give it another name")
    if goal not in ("high", "low") and not isinstance(goal, int | float):
        raise ValueError(f"a metric's goal is high, low or a number, got {goal!r}")
    return name, Metric(_against_truth(lambda a, b: measure(a[None], b[None])), goal)


@torch.no_grad()
def scored(metric: Metric, outcome: Outcome) -> float | None:
    """Return a picture's figure, or the mean of those of a clip's frames."""
    frames = [outcome]
    if outcome.image.ndim == 4:
        count = range(len(outcome.image))
        frames = [Outcome(*(None if x is None else x[n] for x in outcome)) for n in count]  # type: ignore[arg-type]
    mean = fmean(math.nan if (one := metric.of(frame)) is None else one for frame in frames)
    return mean if math.isfinite(mean) else None
