"""Synthetic data for `tgss simulate`."""
