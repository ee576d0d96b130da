"""A search for few evaluations, which fits a model to the points so far and steps where that model can be trusted."""
