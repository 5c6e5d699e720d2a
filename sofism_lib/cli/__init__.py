"""The ``sofism`` command. Numerical libraries load only once a command needs them."""

from .program import commands, main

__all__ = ["commands", "main"]
