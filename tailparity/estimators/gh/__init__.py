"""Generalized hyperbolic laws, fitted by EM."""
