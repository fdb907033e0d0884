"""The one loop of gradient descent, for users' training and for every shipped fit."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.optim import Optimizer

from torchpatch.interruptions import deferred_interruptions
from torchpatch.reporting import reached
from torchpatch.storing import replacing

FORMAT, VERSION = "torchpatch.checkpoint", 1
# The rate is constant at first, so until then a resumed run may change its length.
DECAY_SHARE = 0.5
BOOST = 3.0
SECONDS_APART = 30.0  # Between checkpoints, and lines of the log.

log = logging.getLogger("torchpatch")


@dataclass(frozen=True)
class Plan:
    """How long to descend, and where to keep the state meanwhile.

    Attributes:
        steps: The number of steps. With it, a run repeats exactly on one machine.
        seconds: Without `steps`, how long to go on.
        seed: With the number of a step, gives that step's random numbers.
        warm_up: The steps over which the rate rises from zero.
        boost: The steps over which the rate falls to its own value, from `BOOST` times that.
        checkpoint: A file that is written now and then, and that a run goes on from.
        identity: What is being fitted. A checkpoint of anything else is refused.
    """

    steps: int | None = None
    seconds: float = 300.0
    seed: int = 0
    warm_up: int = 50
    checkpoint: Path | None = None
    identity: str = ""
    boost: int = 0


class Monitor(Protocol):
    """Follows a descent, and may stop it early. Its `state` is part of the checkpoint."""

    state: list[Tensor]

    def after_step(self, step: int, fraction: float) -> None:
        """Take note of the parameters, after so many steps and this share of the plan."""

    def has_stalled(self) -> bool:
        """Return whether further steps are of no use."""


def descend(
    parameters: Sequence[Tensor],
    optimisers: Sequence[Optimizer],
    loss: Callable[[Generator], Tensor],
    plan: Plan,
    monitor: Monitor | None = None,
) -> int:
    """Lower a random loss by changing the parameters in place, and return the number of steps.

    Gradients are clipped to a norm of one, and a step whose gradient is not finite is left out.
    Ctrl-C writes the checkpoint of the last whole step.
    """
    stored = [*parameters, *(monitor.state if monitor else ())]
    step, spent = _resumed(stored, optimisers, plan)
    # Loading a state replaces an optimiser's groups, so they are listed after it.
    groups = [group for optimiser in optimisers for group in optimiser.param_groups]
    rates = [group["lr"] for group in groups]
    start = saved = time.monotonic()
    losses: list[Tensor] = []

    def done() -> float:
        if plan.steps is not None:
            return step / plan.steps if plan.steps else 1.0
        return (spent + time.monotonic() - start) / plan.seconds

    def save() -> None:
        _save(stored, optimisers, plan, step, spent + time.monotonic() - start)
        log.debug("step %d: loss %.4f", step, sum(losses) / max(len(losses), 1))
        losses.clear()

    fraction = done()
    try:
        while fraction < 1 and not (monitor and monitor.has_stalled()):
            factor = min((step + 1) / plan.warm_up, 1) * min((1 - fraction) / DECAY_SHARE, 1)
            if step < plan.boost:
                factor *= BOOST + (1 - BOOST) * step / plan.boost
            for group, rate in zip(groups, rates, strict=True):
                group["lr"] = rate * factor
            with torch.enable_grad():
                value = loss(np.random.default_rng([plan.seed, step]))
            gradients = torch.autograd.grad(value, parameters, materialize_grads=True)
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = torch.empty_like(parameter).copy_(gradient)
            with deferred_interruptions():
                if torch.nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
                    for optimiser in optimisers:
                        optimiser.step()
                    losses.append(value.detach())
                step += 1
                fraction = min(done(), 1)
                if monitor:
                    monitor.after_step(step, fraction)
            reached(fraction)
            if time.monotonic() - saved > SECONDS_APART:
                saved = time.monotonic()
                save()
    except KeyboardInterrupt:
        save()
        raise
    save()
    for parameter in parameters:
        parameter.grad = None
    return step


def _save(
    parameters: Sequence[Tensor], optimisers: Sequence[Optimizer], plan: Plan, *at: float
) -> None:
    if plan.checkpoint is None:
        return
    state = {
        "kind": [FORMAT, VERSION, plan.identity],
        "at": at,
        "parameters": [parameter.detach() for parameter in parameters],
        "optimisers": [optimiser.state_dict()["state"] for optimiser in optimisers],
    }
    with replacing(plan.checkpoint) as unfinished:
        torch.save(state, unfinished)


def _resumed(
    parameters: Sequence[Tensor], optimisers: Sequence[Optimizer], plan: Plan
) -> tuple[int, float]:
    """Load the checkpoint if there is one, and return its step and its seconds."""
    if plan.checkpoint is None or not plan.checkpoint.exists():
        return 0, 0.0
    try:
        state = torch.load(plan.checkpoint, "cpu", weights_only=True)
        ours = state["kind"] == [FORMAT, VERSION, plan.identity]
    except Exception as error:  # The loader has many exceptions for a foreign file.
        raise ValueError(f"{plan.checkpoint} is not a checkpoint of torchpatch") from error
    if not ours:
        raise ValueError(
            f"{plan.checkpoint} is the checkpoint of other data or settings: name another"
        )
    with torch.no_grad():
        for parameter, stored in zip(parameters, state["parameters"], strict=True):
            parameter.copy_(stored)
    for optimiser, stored in zip(optimisers, state["optimisers"], strict=True):
        optimiser.load_state_dict(optimiser.state_dict() | {"state": stored})
    log.info("Going on from step %d of %s", state["at"][0], plan.checkpoint)
    return state["at"]
