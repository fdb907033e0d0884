_target_: torchpatch.PLE
patch_size: null
rounds: 4
backend: null
tile: null
check: true
sigma: null
