# The network that measures noise.
_target_: torchpatch.training.recipes.noise_network.fit
shots: 38000
steps: 24000
rate: 0.008
batch: 16
