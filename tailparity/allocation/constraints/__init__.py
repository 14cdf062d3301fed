"""The portfolios that a rule may choose from."""
