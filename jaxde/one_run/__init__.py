"""One run: the engine, its plan and its record, and `Solver`, their public face."""
