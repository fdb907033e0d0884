_target_: torchpatch.aggregation.Fusion
data_weight: 10.0
floor: null
