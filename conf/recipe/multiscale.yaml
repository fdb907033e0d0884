# The schedules for noise whose power spectrum the noise network measures.
_target_: torchpatch.training.recipes.denoising.fit
names: [scales-fast, scales-fast-colour, scales-fast-luma,
  scales-balanced, scales-balanced-colour, scales-balanced-luma]
steps: 2000
rate: 0.015
side: 192
crop: 72
