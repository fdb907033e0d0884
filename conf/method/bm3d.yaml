# A peer for experiments. It needs pip install bm3d, which is for non-commercial use only.
_target_: torchpatch.experiments.peers.BM3D
sigma: null  # The task's, or else scikit-image's estimate.
