"""`ProgressiveBayes`: its schedules, passes, refinement network and calibrated variance."""
