_target_: torchpatch.HBE
patch_size: null
members: 32
stride: 6
rounds: 6
inner_rounds: 2
backend: null
tile: null
