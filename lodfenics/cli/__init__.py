"""The `lodfenics` command. docs/cli.md describes it."""

from lodfenics.cli.run import main

__all__ = ["main"]
