"""Registering the frames of a burst: motion, exposure, sharpness and deghosting."""
