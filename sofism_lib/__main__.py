"""``python -m sofism_lib`` is the ``sofism`` command."""

from .cli import main

main()
