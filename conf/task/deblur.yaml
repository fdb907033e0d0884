_target_: torchpatch.experiments.simulations.Deblurring
kernel: 1.6  # A file, or the standard deviation of a Gaussian.
sigma: 2.55
boundary: unknown
