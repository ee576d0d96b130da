"""Active CMA-ES, after Hansen's tutorial (arXiv 1604.00772)."""
