_target_: torchpatch.aggregation.Fusion
data_weight: 1.0  # The paper's lambda over d.
floor: null
