"""Whatever is fitted: users' own networks, priors, and the recipes for all that ships."""
