"""What a network gains on held-out data, and keeping the best state of a descent."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.training.recorruption import sensitivity
from torchpatch.training.targets import Correct, Target

GRID = 4  # A scene's gain is measured in so many cells a side. Their spread gives its uncertainty.
LEAST_ERROR = 0.02  # Of a noisy target's variance. A smaller true error cannot be measured by it.
# A state is kept only if its mean gain passes this many dB, by so many standard errors.
LEAST_GAIN, STANDARD_ERRORS = 0.01, 2.0
# Any scene may lose the first figure in dB, or a multiple of the mean gain if that is more. The
# multiple is larger for whole scenes that were never trained on, as their gains scatter more.
MOST_LOSS, LOSS_IN_STRIPS, LOSS_IN_SCENES = 0.05, 0.5, 2.0
LOSS_WEIGHT = 2.0  # In choosing a state, a scene's loss counts this many times another's gain.
CHECKS, PATIENCE = 12, 5  # A descent stops after so many checks in a row without progress.
# Shares of the way from the first weights to the trained ones, each with a factor on its merit.
# Held-out data is more like the training data than new scenes are: on those, 0.6 of the way gained
# 0.8 dB for a phone, and the whole way 0.6.
BLENDS = {1 / 3: 1.0, 2 / 3: 0.9, 1.0: 0.75}
AVERAGED_SHARE = 0.1  # The weights are averaged over about this share of the steps so far.


@dataclass(frozen=True)
class Report:
    """What training gained on the data that it held out. `str` gives it as a sentence.

    Attributes:
        gains: For each scene that was checked, by its name: the rise of PSNR over the shipped
            weights, in dB, or zero if those were kept. Without clean pictures it is an estimate.
        improved: Whether trained weights were kept, and not the shipped ones.
        by_scene: Whether whole scenes were held out, and not a strip of each.
        steps: Of gradient descent.
    """

    gains: Mapping[str, float]
    improved: bool
    by_scene: bool
    steps: int

    @property
    def gain(self) -> float:
        """The mean of the gains."""
        return fmean(self.gains.values())

    def __str__(self) -> str:
        count, least = len(self.gains), min(self.gains.values())
        scenes = f"{count} held-out scenes"
        if not self.by_scene:
            scenes = f"held-out strips of {count} scenes" if count > 1 else "a held-out strip"
        if not self.improved:
            return f"{self.steps} steps gave no sure gain on {scenes}: the shipped weights are kept"
        worst = f" ({least:+.2f} dB on the worst)" * (count > 1)
        return f"{self.steps} steps gained {self.gain:.2f} dB on {scenes}{worst}"


class Score(NamedTuple):
    """Each scene's gain in dB, the standard error of their mean, and whether scenes were whole."""

    gains: list[float]
    error: float
    by_scene: bool = False

    @property
    def merit(self) -> float:
        """The mean gain, in which losses weigh more."""
        return fmean(gain * (LOSS_WEIGHT if gain < 0 else 1) for gain in self.gains)

    @property
    def is_sure(self) -> bool:
        """Whether the gain is beyond chance, and no scene pays much for it."""
        mean = fmean(self.gains)
        allowed = max(MOST_LOSS, mean * (LOSS_IN_SCENES if self.by_scene else LOSS_IN_STRIPS))
        harmless = min(self.gains) >= -allowed
        return harmless and mean - STANDARD_ERRORS * self.error > LEAST_GAIN


class HeldOut:
    """Scenes' targets, and the errors that the `shipped` corrections leave in them."""

    def __init__(
        self, scenes: Sequence[Sequence[Target]], shipped: Correct, by_scene: bool = False
    ) -> None:
        self.by_scene = by_scene
        self.scenes = [[(one, one.corrected(shipped)) for one in own] for own in scenes]

    def score(self, correct: Correct) -> Score:
        """Compare other corrections with the shipped ones."""
        gains, errors = zip(*(_gain(own, correct) for own in self.scenes), strict=True)
        return Score(list(gains), math.hypot(*errors) / len(errors), self.by_scene)


def _gain(targets: Sequence[tuple[Target, Tensor]], correct: Correct) -> tuple[float, float]:
    """Return a scene's gain in dB, and its standard error."""
    cells, before, noise, doubts = [], [], [], dict[int, Tensor]()
    for target, shipped in targets:
        example, correction = target.example, target.corrected(correct)
        assert example.weight is not None
        weight = example.weight.square()
        old, new = (weight * (one - example.target).square() for one in (shipped, correction))
        # The target's noise adds as much to both errors, so their difference is the true one.
        cells.append(functional.adaptive_avg_pool2d((old - new).mean(1).cpu(), GRID).flatten())
        before.append(float(old.mean()))
        noise.append(0.0 if target.noise is None else float((weight * target.noise).mean()))
        if target.drawn is not None:
            bands = sensitivity((weight * (correction - shipped)).cpu(), target.drawn.cpu())
            doubts[len(bands)] = doubts.get(len(bands), 0) + target.uncertainty * bands
    falls = torch.stack(cells).mean(0)
    fall = float(falls.mean()) - sum(float(own.abs().sum()) for own in doubts.values()) / len(cells)
    least = max(LEAST_ERROR * fmean(noise), 1e-30)
    error = max(fmean(before) - fmean(noise), 2 * least)
    if not math.isfinite(fall):
        return -math.inf, 0.0
    gain = 10 * math.log10(error / max(error - fall, least))
    return gain, 10 / math.log(10) * float(falls.std()) / GRID / error


class BestState:
    """A `Monitor` that checks a running average of the weights, and keeps the best that is sure.

    Each check also tries points on the way back to the first weights, which often keep most of the
    gain, and do less harm to pictures that are unlike the training ones.

    Args:
        first: The tensors that behave as the shipped method does.
        live: Those that the descent changes.
        score: Gives the score of such a list.
        scenes: How many gains a score has.
    """

    def __init__(
        self,
        first: Sequence[Tensor],
        live: Sequence[Tensor],
        score: Callable[[Sequence[Tensor]], Score],
        scenes: int,
    ) -> None:
        self._first, self._live, self._score = first, live, score
        self._average = [one.detach().clone() for one in live]
        self.best = [one.clone() for one in first]
        self.gains = torch.zeros(scenes, dtype=torch.float64, device="cpu")
        # The last check, the checks since any progress, and the highest merit: of any state, and of
        # a sure one.
        self._marks = torch.tensor([0, 0, -math.inf, 0], dtype=torch.float64, device="cpu")
        self.state = [*self._average, *self.best, self.gains, self._marks]

    @property
    def improved(self) -> bool:
        """Whether `best` is a trained state."""
        return bool(self._marks[3] > 0)

    def has_stalled(self) -> bool:
        """See `Monitor.has_stalled`."""
        return bool(self._marks[1] >= PATIENCE)

    @torch.no_grad()
    def after_step(self, step: int, fraction: float) -> None:
        """See `Monitor.after_step`."""
        for average, live in zip(self._average, self._live, strict=True):
            average.lerp_(live, min(1 / (AVERAGED_SHARE * step), 1))
        last, waited, highest, kept = self._marks.tolist()
        # Checks are closer at first, since a few small pictures are soon learned by heart.
        if (check := int(CHECKS * fraction ** (2 / 3))) == last:
            return
        waited += 1
        for blend, factor in BLENDS.items():
            state = [a.lerp(b, blend) for a, b in zip(self._first, self._average, strict=True)]
            score = self._score(state)
            if score.merit > highest:
                waited, highest = 0, score.merit
            if score.is_sure and factor * score.merit > kept:
                kept = factor * score.merit
                self.gains.copy_(self.gains.new_tensor(score.gains))
                for best, one in zip(self.best, state, strict=True):
                    best.copy_(one)
        self._marks.copy_(self._marks.new_tensor([check, waited, highest, kept]))
