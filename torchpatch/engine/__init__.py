"""What every method shares: checks, batches, units, tiles and devices."""
