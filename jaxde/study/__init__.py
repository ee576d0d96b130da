"""Competition studies: run them, compare them, plot them."""

from jaxde.study.comparison import Comparison, compare
from jaxde.study.plots import plot
from jaxde.study.runner import bench

__all__ = ["Comparison", "bench", "compare", "plot"]
