_target_: torchpatch.EPLL
prior: null
stride: 3
iterations: 5
backend: null
tile: null
