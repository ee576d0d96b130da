"""The public calls, `minimize` and `Solver`, with their one set of checked settings."""
