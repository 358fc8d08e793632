"""The `gaussbp` command."""
