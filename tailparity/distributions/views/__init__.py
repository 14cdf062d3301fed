"""Laws that follow from a law and from something that is known or supposed."""
