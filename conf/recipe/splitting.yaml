# The schedules for missing pixels, mosaics, blur and other operators.
_target_: torchpatch.training.recipes.splitting.fit
names: null  # All five.
crops: 14
side: 112
evaluations: 70
