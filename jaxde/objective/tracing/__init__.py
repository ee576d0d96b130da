"""Knowing a function by what it computes."""
