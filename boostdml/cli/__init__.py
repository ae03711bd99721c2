"""The ``boostdml`` command."""

from boostdml.cli.process import main

__all__ = ["main"]
