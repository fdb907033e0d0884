_target_: torchpatch.ProgressiveBayes
quality: balanced
strength: 1.0
patch_size: null
window: null
backend: null
tile: null
check: true
