# The network that follows `fast` on measured noise.
_target_: torchpatch.training.recipes.refinement.fit
size: small
kinds: {phone: 0.3, camera: 0.35, grain: 0.08, photons: 0.21, stabilised: 0.02, gaussian: 0.04}
qualities: {fast: 1}
shots: 2250
steps: 4500
curriculum: 600
rate: 0.001
batch: 16
side: 96
