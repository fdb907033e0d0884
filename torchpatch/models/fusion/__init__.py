"""The product of overlapping patch models."""
