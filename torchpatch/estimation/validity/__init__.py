"""Finding the samples that are no measurement of the scene."""
