"""Texture for large holes, copied from the picture's own patches."""
