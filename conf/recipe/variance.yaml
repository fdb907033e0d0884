# The weights of the calibrated variance. Run it after any other fit.
_target_: torchpatch.training.recipes.variance.fit
names: null  # All schedules.
crops: 150
side: 96
steps: 2000
