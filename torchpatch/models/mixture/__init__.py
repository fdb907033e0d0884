"""Gaussian mixtures of patches: scoring, conditioning and EM."""
