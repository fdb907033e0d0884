# Goes on from the weights of `refinement-medium`, on new shots: run it with seed=1 and start=FILE.
defaults:
  - refinement-medium
  - _self_

kinds: {phone: 0.26, camera: 0.28, grain: 0.27, photons: 0.15, stabilised: 0.02, gaussian: 0.02}
steps: 6000
curriculum: 0
rate: 0.0003
