# A peer for experiments. It needs pip install deepinv. method.model=DRUNet downloads weights.
_target_: torchpatch.experiments.peers.Deepinv
model: TVDenoiser
options: {}
sigma: null  # The task's, or else scikit-image's estimate.
