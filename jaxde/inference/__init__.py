"""How sure a fit is: error bars from its curvature, and intervals by search."""
