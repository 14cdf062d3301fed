"""Laws of one return, such as a portfolio's."""
