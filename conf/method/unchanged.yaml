# The noisy input, as a baseline for experiments.
_target_: torchpatch.experiments.peers.Unchanged
