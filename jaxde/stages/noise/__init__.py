"""Searching when values are noisy, and reporting honestly."""
