# The schedules for noise that is white, correlated or Rician.
_target_: torchpatch.training.recipes.denoising.fit
names: [fast, balanced, best, fast-colour, balanced-colour, best-colour,
  balanced-correlated, balanced-camera, balanced-signal, magnitude]
steps: 1000
rate: 0.02
side: 192
crop: 56
