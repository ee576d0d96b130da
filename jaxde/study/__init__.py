"""Competition studies: run them, compare them, plot them."""

from jaxde.study.runner import bench

__all__ = ["bench"]
