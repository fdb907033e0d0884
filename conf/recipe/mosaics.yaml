# The schedules for a sensor's mosaic.
_target_: torchpatch.training.recipes.denoising.fit
names: [fast-bayer, balanced-bayer, balanced-cells]
steps: 900
rate: 0.03
side: 96
crop: 96
