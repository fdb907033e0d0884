_target_: torchpatch.NLBayes
patch_size: null
members: null
stride: null
window: null
pilot_patch_size: null
backend: null
tile: null
