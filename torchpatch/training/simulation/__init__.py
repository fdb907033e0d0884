"""Simulated scenes, cameras and microscopes, on which all shipped numbers are fitted."""
