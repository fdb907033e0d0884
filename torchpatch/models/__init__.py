"""Distributions of patches: Gaussians, mixtures, the Normal-Wishart prior, and their fusion."""
