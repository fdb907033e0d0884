"""How data was measured: operators, noise models and noise estimation."""
