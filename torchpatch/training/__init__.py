"""Fitting priors to clean pictures."""
