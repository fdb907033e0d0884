_target_: torchpatch.experiments.simulations.Inpainting
missing: 0.5
sigma: 0
