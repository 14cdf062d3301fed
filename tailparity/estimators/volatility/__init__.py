"""What models of moving volatility share."""
