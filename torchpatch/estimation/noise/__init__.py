"""Noise estimation: a model of each picture's noise, from the picture alone."""
