"""Derivatives of the optimum."""
