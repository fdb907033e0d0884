"""Fit the schedule for magnitude volumes, and the variances of those and of many channels."""

import argparse
import math
import random
from collections.abc import Callable

import numpy as np
import torch
import variance
from schedule import FLAT_ERROR, SLOPE_RATE
from scipy.ndimage import gaussian_filter
from torch import Tensor
from training import store, stored, traced, white_problem

from torchpatch.backends import fused
from torchpatch.engine.batch import ProblemBatch
from torchpatch.methods.progressive.calibration import error_features
from torchpatch.methods.progressive.denoising import SCAN
from torchpatch.methods.progressive.schedule import Options, Trace
from torchpatch.observation.noise.layered import Estimate
from torchpatch.observation.noise.rician import Rician, _stabilised_means

SIDE, SCANS = 20, 150
SIGMAS = (0.01, 0.2)  # Of the peak.

Solved = tuple[ProblemBatch, Trace, Tensor]  # The last is the truth.


def field(width: float, thickness: float) -> np.ndarray:
    """Return a random field of variance one, in slices that are `thickness` voxels apart."""
    widths = np.roll([width / thickness, width, width], random.randrange(3) * (thickness == 1))
    values = gaussian_filter(np.random.standard_normal((SIDE,) * 3), widths, mode="wrap")
    return (values - values.mean()) / values.std()


def scan() -> Tensor:
    """Return tissues with sharp or soft borders, thin sheets and texture, often beside air."""
    thickness, width = random.choice([1, 1, 1, 2, 4]), random.uniform(2, 7)
    volume = np.full((SIDE,) * 3, random.uniform(0.1, 0.8))
    for _ in range(random.randint(1, 3)):
        volume[field(width, thickness) > random.uniform(0, 1.5)] = random.uniform(0.05, 1)
    if random.random() < 0.3:
        volume[abs(field(width, thickness)) < 0.1] = random.random()
    volume = gaussian_filter(volume, random.choice([0, 0.4, 0.6, 0.9]))
    for scale in (0.7, 1.5, 4):
        volume = volume * np.exp(0.12 * random.random() ** 2 * field(scale, thickness))
    if random.random() < 0.5:
        volume = volume * (field(7, thickness) > random.uniform(-1, 0.5))
    return torch.from_numpy(volume[None]).float()


class Example:
    """A noisy scan as a problem in standard units, with the way back."""

    def __init__(self) -> None:
        self.clean, self.sigma = scan(), math.exp(random.triangular(*map(math.log, SIGMAS)))
        real, imaginary = self.sigma * torch.randn(2, *self.clean.shape)
        self.noise, self.noisy = Rician(self.sigma), torch.hypot(self.clean + real, imaginary)
        even = self.noise.split(self.noisy)[0].data
        # A whole scan has more contrast than a small piece of it.
        self.scale, self.centre = math.hypot(random.uniform(0.1, 0.35), self.sigma), even.mean()
        power = torch.tensor(self.sigma / self.scale) ** 2
        self.problem = white_problem((even - self.centre) / self.scale, power)

    def truth(self) -> Tensor:
        """Return the mean of the problem's data over all draws of the noise."""
        levels = np.linspace(0, 1.01 * float(self.clean.max()) / self.sigma + 1, 400)
        means = np.interp(self.clean / self.sigma, levels, _stabilised_means(levels))
        return (self.sigma * torch.from_numpy(means).float() - self.centre) / self.scale

    def error(self, image: Tensor) -> Tensor:
        """Return a solution's squared errors over the noise's variance."""
        mean = Estimate(image * self.scale + self.centre, None)
        return ((self.noise.join(self.noisy, [mean]).image - self.clean) / self.sigma).square()


def fit(start: Tensor, steps: int, rate: float) -> Tensor:
    """Raise the mean PSNR with Adam."""
    values, slopes = (part.clone().requires_grad_() for part in start)
    rates = [{"params": [values]}, {"params": [slopes], "lr": SLOPE_RATE * rate}]
    optimiser = torch.optim.Adam(rates, rate, betas=(0.9, 0.98))
    decay = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.03, steps)
    for _ in range(steps):
        example = Example()
        result = SCAN.run(example.problem, Options(), torch.stack([values, slopes])).last
        optimiser.zero_grad()
        (example.error(result.image[0]).mean() + FLAT_ERROR).log().backward()
        if torch.nn.utils.clip_grad_norm_([values, slopes], 1.0).isfinite():
            optimiser.step()
        decay.step()
    return torch.stack([values, slopes]).detach()


def solved_scan() -> Solved:
    """Solve a magnitude volume with the stored constants."""
    example, constants = Example(), torch.tensor(stored("magnitude"))
    trace = SCAN.run(example.problem, Options(variance=True), constants)
    return example.problem, trace, example.truth()


def solved_series() -> Solved:
    """Solve channels that are a smooth function of a few pictures, as a volume or side by side."""
    channels, causes = random.randint(8, 72), random.randint(1, 6)
    maps = [scan()[0] if random.random() < 0.7 else torch.rand((SIDE,) * 3) for _ in range(causes)]
    spectra = random.uniform(0.2, 2) * torch.randn(channels, causes) / causes**0.5
    clean = scan() * torch.tensordot(spectra, torch.stack(maps), 1).sigmoid()
    if random.random() < 0.5:
        clean = clean[:, :16].unflatten(1, (4, 4)).transpose(2, 3).flatten(3).flatten(1, 2)
    else:
        clean = clean[:, *[slice(random.randint(8, SIDE))] * 3]
    clean = clean - clean.mean(tuple(range(1, clean.ndim)), keepdim=True)
    sigma = math.exp(random.uniform(-3, 0.5))
    truth = clean / (clean.std() + 1e-6) / math.hypot(1, sigma)
    power = torch.tensor(sigma**2 / (1 + sigma**2))
    problem = white_problem(
        (truth + power.sqrt() * torch.randn_like(truth)).contiguous(), power, fused
    )
    return problem, traced(problem, random.choice(["fast", "balanced", "balanced"])), truth


def variance_weights(solved: Callable[[], Solved]) -> Tensor:
    """Fit the weights of the calibrated variance to the true errors of such solutions."""
    features, errors = [], []
    for problem, trace, truth in (solved() for _ in range(SCANS)):
        chosen = torch.randint(truth.numel(), (variance.SAMPLES_EACH,))
        features.append(error_features(problem, trace).flatten(1).T[chosen])
        errors.append(((trace.last.image - truth).square() / trace.noise_variance).take(chosen))
    return variance.fit(torch.cat(features).double(), torch.cat(errors).double()).round(decimals=3)


def main() -> None:
    """Go on from the stored constants."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--rate", type=float, default=0.02)
    arguments = parser.parse_args()
    for seed in (random.seed, np.random.seed, torch.manual_seed):
        seed(0)
    start = torch.tensor(stored("magnitude"))
    constants = fit(start, arguments.steps, arguments.rate)
    store("magnitude", constants.round(decimals=3))
    store("magnitude", variance_weights(solved_scan), "variance")
    store("series", variance_weights(solved_series), "variance")


if __name__ == "__main__":
    main()
