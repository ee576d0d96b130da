"""Searches whose function is called from Python."""
