"""What the user did not give, estimated from `(channels, *space)` pictures."""
