_target_: torchpatch.aggregation.Uniform
