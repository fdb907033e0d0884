_target_: torchpatch.AdaptiveNLMeans
patch_size: null
window: null
quantile: 0.99
rho: 3.0
backend: null
tile: null
check: true
