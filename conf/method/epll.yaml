_target_: torchpatch.EPLL
prior: null
stride: 3
iterations: 5
adapt: null
backend: null
tile: null
check: true
