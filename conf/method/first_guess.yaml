# A baseline for experiments.
_target_: torchpatch.experiments.baselines.FirstGuess
ndim: 2
backend: null
tile: null
check: true
sigma: null
