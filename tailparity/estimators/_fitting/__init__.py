"""What estimators share: checked rows, shrinkage, gaps and warnings."""
