# The settings of `torchpatch fit`. These made the prior in the package.
defaults:
  - device: auto
  - _self_

components: 200
patch_size: 8
patches: 1000000
rounds: 26
