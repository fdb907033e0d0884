_target_: torchpatch.aggregation.Sparse
fraction: 0.04
seed: null
