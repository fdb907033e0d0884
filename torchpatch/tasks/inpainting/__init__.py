"""Inpainting, with exemplar-based texture synthesis for large holes."""
