"""The fits of all that ships. Each starts from a seed, and writes to an output folder."""
