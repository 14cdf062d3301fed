"""What the fits share: the panel of returns, GH families, shrinkage, gaps and warnings."""
