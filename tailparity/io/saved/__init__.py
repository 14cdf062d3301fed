"""Laws in files."""
