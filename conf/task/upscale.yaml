_target_: torchpatch.experiments.simulations.Upscaling
factor: 2
antialias: true
sigma: 0
