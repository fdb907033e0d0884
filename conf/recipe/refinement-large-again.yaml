# Goes on from the weights of `refinement-large`, on new shots: run it with seed=1 and start=FILE.
defaults:
  - refinement-large
  - _self_

shots: 6000
steps: 16000
curriculum: 0
rate: 0.00025
