"""Risk by factor, after Roncalli and Weisang."""
