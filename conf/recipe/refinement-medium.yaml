# The network that follows `balanced` and `best` on measured noise.
_target_: torchpatch.training.recipes.refinement.fit
size: medium
kinds: {phone: 0.33, camera: 0.3, grain: 0.1, photons: 0.17, stabilised: 0.04, gaussian: 0.06}
qualities: {balanced: 1}
shots: 4000
steps: ???
curriculum: 1200
rate: 0.0015
batch: 16
side: 96
