# The network that follows `best` on white noise.
_target_: torchpatch.training.recipes.refinement.fit
size: large
kinds: {gaussian: 0.93, white: 0.03, photons: 0.04}
qualities: {balanced: 1}
shots: 5000
steps: ???
curriculum: 3000
rate: 0.0015
batch: 16
side: 64
