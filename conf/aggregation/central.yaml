_target_: torchpatch.aggregation.Central
