"""Independent components, and the mixed tempered stable laws of their sources."""
