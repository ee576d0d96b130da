"""Pareto fronts, beside pymoo."""
