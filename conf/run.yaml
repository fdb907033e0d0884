# The settings of `torchpatch run`.
defaults:
  - run_schema
  - method: progressive_bayes
  - aggregation: null  # The method's own.
  - device: auto
  - task: denoise
  - data: packaged
  - experiment: null
  - _self_
  - override hydra/job_logging: none

metrics: [psnr, ssim]
seed: 0
seeding: name  # Or position: picture i of the list gets seed + i.
output: runs

hydra:
  job:
    name: torchpatch
    chdir: false
  run:
    dir: ${output}/hydra/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: ${output}/hydra/${now:%Y-%m-%d_%H-%M-%S}
  help:
    app_name: torchpatch run
