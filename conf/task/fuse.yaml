_target_: torchpatch.experiments.simulations.Captures
blur: 2.2  # A file, or the standard deviation of a Gaussian.
blurred_sigma: 1.0
noisy_sigma: 8.75
use: [blurred, noisy]
