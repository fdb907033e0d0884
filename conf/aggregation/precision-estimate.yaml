_target_: torchpatch.aggregation.PrecisionEstimate
midpoint: null  # Thresholds come from the precision map.
