"""Running algorithms: `Solver`, and `minimize` on top of it."""
