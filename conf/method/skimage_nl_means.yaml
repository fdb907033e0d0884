# A peer for experiments. It is scikit-image's non-local means.
_target_: torchpatch.experiments.peers.SkimageNLMeans
sigma: null  # The task's, or else scikit-image's estimate.
