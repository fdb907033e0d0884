# Goes on from the weights of `refinement-small`, on new shots: run it with seed=1 and start=FILE.
defaults:
  - refinement-small
  - _self_

kinds: {phone: 0.45, camera: 0.22, grain: 0.17, photons: 0.12, stabilised: 0.02, gaussian: 0.02}
shots: 5000
steps: 12000
curriculum: 0
rate: 0.0007
