"""Generalized hyperbolic (GH) laws, fitted by EM."""
