_target_: torchpatch.GMM
patch_size: null
components: 30
rounds: 16
subimage: null
backend: null
tile: null
check: true
