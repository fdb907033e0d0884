_target_: torchpatch.HDMI
patch_size: null
components: 40
rounds: 28
backend: null
tile: null
check: true
sigma: null
