"""The `tgss` command."""

from tgss_fem.cli.entry import main

__all__ = ["main"]
