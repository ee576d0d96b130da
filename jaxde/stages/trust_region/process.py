"""A Gaussian process around one point, whose kernel is a weighted sum of terms that have no length scale.

Points are offsets from the centre in units of the trust region, and values are changes from the centre's. The weights
follow the marginal likelihood, so the model is a quadratic where the data are, and a spline or a smoother elsewhere.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxde_kernels.linear import or_one, product

_LINEAR, _QUADRATIC, _SEPARABLE, _SPLINE, _CUBIC, _QUARTIC, _ROUGH, _NOISE = range(8)
_DEGREES = np.array([2, 4, 4, 3, 6, 8, 1, 0])
"""The power of the distance with which each term's variance grows."""
FIRST_WEIGHTS = np.array([1, 0.3, 0.1, 1e-2, 1e-2, 1e-2, 1e-3, 1e-3])
_LEAST_WEIGHTS = np.array([2e-3, 2e-3, 5e-4, 1e-9, 1e-9, 1e-9, 1e-12, 1e-14])  # beside the greatest of the first three
_LEAST_JITTER, _LEARNING_RATE, _MOST_WEIGHT = 6e-7, 0.45, 1e4


def _terms(left: Array, right: Array, axes: Array) -> list[Array]:
    """The kernel's terms but the noise, between two sets of points. The spline is flat and 0 at the centre."""
    tiny = jnp.finfo(left.dtype).tiny
    dots, (a, b) = product(left, right.T), (jnp.sqrt(jnp.sum(z**2, axis=1) + tiny) for z in (left, right))
    a, b, separable = a[:, None], b[None], product(product(left, axes.T) ** 2, product(right, axes.T).T ** 2)
    gaps = jnp.sqrt(jnp.maximum(a**2 + b**2 - 2 * dots, tiny))
    return [dots, dots**2, separable, gaps**3 - a**3 - b**3 + 3 * dots * (a + b), dots**3, dots**4, a + b - gaps]


class Process(NamedTuple):
    points: Array
    axes: Array
    """A unit row for each variable, along which it changes."""
    weights: Array
    inverse: Array
    """The inverse of the points' covariance, with zeros for points that are not used."""
    spreads: Array
    """Each point's deviation before any data, or inf if it is not used."""

    @staticmethod
    def at(points: Array, is_used: Array, axes: Array, weights: Array) -> "Process":
        points, eye = jnp.where(is_used[:, None], points, 0), jnp.eye(len(points), dtype=points.dtype)
        covariance = sum(weights[i] * term for i, term in enumerate([*_terms(points, points, axes), eye + 1]))
        spreads = jnp.where(is_used, jnp.sqrt(jnp.diagonal(covariance)), jnp.inf)
        jitter = max(_LEAST_JITTER, len(points) * float(jnp.finfo(points.dtype).eps))
        correlation = (
            covariance / spreads[:, None] / spreads[None] + eye * jnp.where(is_used, jitter, 1).astype(eye.dtype)[None]
        )
        factor = lax.linalg.cholesky(correlation, symmetrize_input=False)
        whitening = solve_triangular(factor, eye, lower=True) / spreads[None]
        return Process(points, axes, weights, product(whitening.T, whitening), spreads)

    @property
    def size(self) -> Array:
        return jnp.sum(self.spreads < jnp.inf, dtype=self.points.dtype)

    def covariances(self, z: Array) -> Array:
        """Between the smooth part at one point and the values at the known ones."""
        terms = _terms(z[None], self.points, self.axes)[:_ROUGH]
        return jnp.asarray(sum(self.weights[i] * term[0] for i, term in enumerate(terms)))

    def deviation(self, z: Array) -> Array:
        """The deviation of the value at one point, for data on the scale of the weights."""
        own = sum(self.weights[i] * term[0, 0] for i, term in enumerate(_terms(z[None], z[None], self.axes)))
        shared = self.covariances(z)
        return jnp.sqrt(jnp.maximum(own - product(shared, product(self.inverse, shared)), 0) + self.weights[_NOISE])

    def hessian(self, loads: Array) -> Array:
        """The Hessian of the quadratic terms, for values that the inverse turns into these loads."""
        along = product(loads, product(self.points, self.axes.T) ** 2)
        mixed = product(self.points.T * loads[None], self.points)
        separable = product(self.axes.T * along[None], self.axes)
        return 2 * (self.weights[_QUADRATIC] * mixed + self.weights[_SEPARABLE] * separable)

    def slope_covariance(self) -> Array:
        """How unsure the slopes at the centre are."""
        eye, weight = jnp.eye(len(self.axes), dtype=self.points.dtype), self.weights[_LINEAR]
        return weight * (eye - weight * product(self.points.T, product(self.inverse, self.points)))

    def likelier_weights(self, values: Array) -> Array:
        """Take one of MacKay's fixed-point steps, for columns of values that share one unknown scale."""
        loads, eye = product(self.inverse, values), jnp.eye(len(values), dtype=values.dtype)
        seen = product(loads, loads.T) * (self.size / or_one(jnp.sum(loads * values)))
        terms = [*_terms(self.points, self.points, self.axes), eye + 1]
        ratios = jnp.stack([jnp.sum(term * seen) / jnp.sum(term * self.inverse) for term in terms])
        return self.weights * jnp.where(ratios > 0, jnp.clip(ratios, 0.1, 10), 1) ** _LEARNING_RATE


def rescaled(weights: Array, growth: Array) -> Array:
    """The weights for a region that has grown by this factor. None may die out."""
    weights = weights * growth ** _DEGREES.astype(weights.dtype)
    return jnp.clip(weights / jnp.max(weights[:_SPLINE]), _LEAST_WEIGHTS.astype(weights.dtype), _MOST_WEIGHT)


def roughness(weights: Array) -> Array:
    """How much the terms that have no slope matter within the region, from 0 to 1."""
    rough = weights[_ROUGH] + weights[_NOISE]
    return rough / (rough + 0.01 * jnp.sum(weights[:_SPLINE]))
