"""They see a risk function and a region, and nothing of the law."""
