"""Patch geometry, block matching, filters, resampling and colour, once each in any dimension."""
