"""Independent components, and the mixed tempered stable law of one series."""
