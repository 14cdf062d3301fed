"""Runs the command for ``python -m tailparity``."""

from tailparity.cli import main

main()
