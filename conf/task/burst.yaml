_target_: torchpatch.experiments.sequences.Burst
sigma: 20
blind: false
frames: 5
align: true
shake: 2.0  # A deviation in pixels. This and the turn move a picture; a clip has its own motion.
turn: 0.3  # A deviation in degrees.
