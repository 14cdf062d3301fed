"""Models and rules rolled through time, and scored."""
