"""Loadings on factors."""
