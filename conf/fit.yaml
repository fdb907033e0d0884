# The settings of `torchpatch fit`. These made the prior in the package.
defaults:
  - device: auto
  - _self_

components: 160
patch_size: 8
patches: 480000
rounds: 30
