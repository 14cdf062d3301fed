"""The command: it parses, calls and prints."""

from tailparity.cli._commands import app


def main() -> None:
    """Run the command on the program's arguments."""
    app(prog_name="tailparity")
