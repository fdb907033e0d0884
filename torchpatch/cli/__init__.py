"""The `torchpatch` command."""
