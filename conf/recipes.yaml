# The settings of `python -m torchpatch.training`.
defaults:
  - recipes_schema
  - recipe: null
  - _self_

pictures: ???
output: ???
seed: 0
start: null
