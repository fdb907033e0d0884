"""How data was measured: operators and noise models."""
