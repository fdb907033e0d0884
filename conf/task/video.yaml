_target_: torchpatch.experiments.sequences.Video
sigma: 20
blind: false
frames: 8
time: true  # False denoises each frame alone, to compare.
pan: 1.5  # Pixels a frame. This and the turn move a picture; a clip has its own motion.
turn: 0.2  # Degrees a frame.
