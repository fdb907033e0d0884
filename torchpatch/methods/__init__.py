"""The restoration methods, one `nn.Module` to a file."""
