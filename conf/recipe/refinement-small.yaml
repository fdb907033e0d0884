# The network that follows `fast` on measured noise.
_target_: torchpatch.training.recipes.refinement.fit
size: small
kinds: {phone: 0.33, camera: 0.3, grain: 0.1, photons: 0.17, stabilised: 0.04, gaussian: 0.06}
qualities: {fast: 1}
shots: 3000
steps: ???
curriculum: 1000
rate: 0.002
batch: 16
side: 96
