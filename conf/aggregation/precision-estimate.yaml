_target_: torchpatch.aggregation.PrecisionEstimate
midpoint: 60.0
