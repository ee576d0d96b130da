"""Stages for batches so wide that rounds, and not evaluations, are what a search costs."""
