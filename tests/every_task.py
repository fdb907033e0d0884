"""A small call of each task, and of each kind of noise, that takes a front door's options."""

import numpy as np
import torch

import torchpatch as tp
from tests.pictures import noisy, photo, rand, randn
from torchpatch.operators import Blur, FourierSampling

CLEAN = photo(40, 40, 3)
NOISY = noisy(CLEAN, 10)
GRAINY = CLEAN + 15 * Blur.gaussian(0.7)(randn(3, 40, 40))
CAMERA = tp.Camera(1, 4, 64, 4095)
EXPOSURE = CAMERA.exposures((40, 40), [1, 20])
SAMPLING = FourierSampling(rand(40, 40) < 0.7)
SCENE, HOLE = photo(64, 64), torch.zeros(64, 64, dtype=torch.bool)
HOLE[20:44, 20:44] = True
IMPULSES = NOISY.where(rand(3, 40, 40) > 0.03, 600)
STRIPES = noisy(photo(96, 96), 5) + 12 * randn(96, 1, seed=1)
SPECKLE = (5 + photo(96, 96)) * (0.4 * randn(96, 96)).exp()
VOLUME = noisy(photo(24, 24, 12))
MISSING = rand(40, 40) < 0.3
RAW = CAMERA.capture(CLEAN[0], EXPOSURE)
BLURRED = noisy(Blur.gaussian(1.5)(photo(80, 80)), 1)
BURST = [noisy(SCENE.roll(n, 1), 10, seed=n) for n in range(3)]
TASKS = {
    "white": lambda **on: tp.denoise(NOISY.double().numpy(), 10, **on),
    "integers": lambda **on: tp.denoise(NOISY.int(), **on),
    "grain": lambda **on: tp.denoise(GRAINY, **on),
    "correlated": lambda **on: tp.denoise(GRAINY, tp.estimate_noise(GRAINY, "correlated"), **on),
    "photons": lambda **on: tp.denoise(NOISY.abs(), tp.noise.PoissonGaussian(2.0), **on),
    "impulses": lambda **on: tp.denoise(IMPULSES, **on),
    "stripes": lambda **on: tp.denoise(STRIPES, **on),
    "speckle": lambda **on: tp.denoise(SPECKLE, **on),
    "grey as colour": lambda **on: tp.denoise(NOISY[:1].repeat(3, 1, 1), **on),
    "volume": lambda **on: tp.denoise(VOLUME, ndim=3, **on),
    "inpaint": lambda **on: tp.inpaint(CLEAN[0], MISSING, **on),
    "deblur": lambda **on: tp.deblur(NOISY[0], np.ones((3, 3)), **on),
    "upscale": lambda **on: tp.upscale(CLEAN[0, :20, :20], **on),
    "demosaic": lambda **on: tp.demosaic(CLEAN[0], **on),
    "hdr": lambda **on: tp.hdr(RAW, EXPOSURE, CAMERA, **on),
    "hole": lambda **on: tp.inpaint(SCENE, HOLE, **on),
    "blind deblur": lambda **on: tp.deblur(BLURRED, **on),
    "fuse": lambda **on: tp.fuse(BURST, **on),
    "mri": lambda **on: tp.restore(tp.Observation(SAMPLING(NOISY[:1]), SAMPLING), **on).image.abs(),
}
