_target_: torchpatch.experiments.simulations.SingleShot
random: true
pattern: null
stops: 12  # Null if the pictures are irradiance already.
