"""Costly simulators: a few hundred calls, whose last digits may be rough."""
