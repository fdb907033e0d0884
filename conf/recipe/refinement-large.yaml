# The network that follows `best` on white noise.
_target_: torchpatch.training.recipes.refinement.fit
size: large
kinds: {gaussian: 0.93, white: 0.03, photons: 0.04}
qualities: {balanced: 1}
shots: 5000
steps: 24000
curriculum: 4000
rate: 0.00035
batch: 16
side: 64
