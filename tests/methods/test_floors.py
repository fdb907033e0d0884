"""PSNR floors for the default method, so that no change lowers its quality unseen."""

import pytest
import torch

import torchpatch as tp
from tests.pictures import grainy, noisy, photo, rand
from torchpatch.experiments import datasets
from torchpatch.experiments.baselines import FirstGuess
from torchpatch.experiments.metrics import psnr

BLUR = tp.operators.Blur.gaussian(1.2)
TASKS = {
    "fast": lambda x: tp.denoise(noisy(x, 25), 25, "fast"),
    "balanced": lambda x: tp.denoise(noisy(x, 25), 25),
    "best": lambda x: tp.denoise(noisy(x, 25), 25, "best"),
    "blind grain": lambda x: tp.denoise(grainy(x)),
    "inpaint": lambda x: tp.inpaint(x, rand(192, 192) < 0.7),
    "deblur": lambda x: tp.deblur(noisy(BLUR(x), 2), BLUR, 2),
    "upscale": lambda x: tp.upscale(tp.operators.Downsample(2)(x), 2, 0),
}
# In dB, in the order of the tasks.
REACHED = {
    "camera": (29.79, 29.98, 30.11, 29.32, 30.12, 31.81, 30.04),
    "astronaut": (32.72, 32.90, 32.95, 31.75, 31.96, 34.14, 33.63),
    "coffee": (34.39, 34.94, 35.05, 34.43, 34.91, 35.83, 35.93),
    "coins": (28.09, 28.22, 28.29, 26.58, 27.27, 28.72, 28.28),
}
SLACK = 0.08  # Other processors round otherwise, and then break ties in block matching otherwise.


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("name", REACHED)
def test_the_default_keeps_its_psnr(name, task):
    clean = datasets.packaged(name)[:, 60:252, 160:352]
    assert psnr(TASKS[task](clean), clean) > REACHED[name][list(TASKS).index(task)] - SLACK


def test_the_mixture_ends_above_its_first_guess_on_stripes():
    rows, columns = torch.meshgrid(*[torch.arange(96.0)] * 2, indexing="ij")
    clean = 0.5 * photo(96, 96) + 50 * (1.3 * rows + 0.9 * columns + columns**2 / 300).sin() + 60
    missing = rand(96, 96) < 0.7
    first, last = (
        psnr(tp.inpaint(clean, missing, method=m()), clean) for m in (FirstGuess, tp.GMM)
    )
    assert last > first
