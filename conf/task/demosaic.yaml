_target_: torchpatch.experiments.simulations.Demosaicking
pattern: RGGB
sigma: 0
