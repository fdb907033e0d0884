# The schedules for sequences. A simulated one has as many pixels as a picture of this side.
_target_: torchpatch.training.recipes.denoising.fit
names: [fast-time, balanced-time, fast-time-colour, balanced-time-colour]
steps: 600
rate: 0.035
side: 160
crop: 160
