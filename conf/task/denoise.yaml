_target_: torchpatch.experiments.simulations.Denoising
sigma: 25
blind: false
