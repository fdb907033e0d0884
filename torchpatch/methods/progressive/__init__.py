"""`ProgressiveBayes`, with its denoising, annealing, schedules and calibration."""
