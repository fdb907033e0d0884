# The network that follows `balanced` and `best` on measured noise.
_target_: torchpatch.training.recipes.refinement.fit
size: medium
kinds: {phone: 0.3, camera: 0.35, grain: 0.08, photons: 0.21, stabilised: 0.02, gaussian: 0.04}
qualities: {balanced: 1}
shots: 4500
steps: 7500
curriculum: 1000
rate: 0.0005
batch: 16
side: 96
