"""SciPy's signature, so that changing an import is enough."""

from jaxde.scipy.evolution import differential_evolution

__all__ = ["differential_evolution"]
