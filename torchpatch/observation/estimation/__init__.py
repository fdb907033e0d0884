"""Noise models estimated from one `(channels, *space)` picture, in which NaN means unknown."""
