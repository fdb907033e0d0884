_target_: torchpatch.aggregation.Weighted
