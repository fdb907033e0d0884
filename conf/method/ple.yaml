_target_: torchpatch.PLE
patch_size: null
rounds: 5
backend: null
tile: null
