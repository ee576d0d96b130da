"""The covariance of fitted parameters. It works with NumPy and with JAX.

Derivatives along the axes lose their digits where parameters are strongly correlated. So they serve only to find the
principal directions, and are then taken again along those. A direction is determined if its curvature is larger than
the error of that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.core.space import Space
from jaxde.core.value import Form
from jaxde.inference.expansion import Expand, Expansion, lengths, nonzero
from jaxde.inference.limits import Freedom, freedom

_ROUNDING_ERRORS, _MARGIN, _MOST_LEAK = 30, 3, 1e-2
_WEAK, _PINNED = 1e-2, 1e-4
_LAST_DIGITS_OF_FLOAT32 = 4e-7, 1e-4
_CLOSE_FIT = 2e-5  # of the model's size


class Estimate(NamedTuple):
    covariance: Any
    on_bound: Any
    lacks_digits: Any
    distance: Any
    """The distance from the point to the minimum, in standard errors. It is inf at a saddle."""


class _Pass(NamedTuple):
    """Where and how to take the derivatives next."""

    x: Any
    directions: Any
    """The directions of this pass, in the units of `limits`. Any that would leave the limits is 0."""
    limits: Freedom


def estimate(expand: Expand, x: Any, space: Space, form: Form, is_absolute: bool, xp: Any) -> Estimate:
    def one_pass(now: _Pass, number: Any) -> tuple[_Pass, Expansion]:
        at = expand(now.x, now.limits.unit[:, None] * now.directions)
        limits = freedom(at, x, space, 1 if is_absolute else _deviation(at, 0, xp), xp)
        rotated, shifted = _Pass(x, _principal(at, limits, xp), limits), now._replace(x=_shifted(at, now, space, xp))
        return jax.tree.map(lambda first, later: xp.where(number == 0, first, later), rotated, shifted), at

    eye, ones, no = xp.eye(len(x), dtype=x.dtype), xp.ones_like(x), xp.zeros(len(x), bool)
    weights, has_residuals = xp.zeros(1 + form.constraints, x.dtype), form.residuals > 0
    start = _Pass(x, eye, Freedom(ones, eye, weights, no, no))
    (_, directions, limits), passes = _scan(one_pass, start, 2 if has_residuals else 3, xp)
    first, at, eps = passes[0], passes[1], _ROUNDING_ERRORS * float(np.finfo(x.dtype).eps)
    is_blocked, gradient = xp.all(directions == 0, axis=0), at.slopes[0]

    # Each direction is scaled so that the error of its curvature is 1.
    if has_residuals:
        strength, error, is_steady = lengths(at.jacobian, xp), eps + _MARGIN * at.error, True
        padded = xp.concatenate([at.jacobian / error[None], 2 * xp.diag(is_blocked).astype(x.dtype)])
        _, roots, turn = xp.linalg.svd(padded, full_matrices=False)
        gradient, scale, is_saddle = gradient / 2, error, False
    else:
        hessian, shifted = (_lagrangian(each, limits, xp) for each in passes[1:])
        own, change = xp.abs(xp.diagonal(hessian)), xp.abs(xp.diagonal(shifted - hessian))
        strength, is_steady = xp.sqrt(own), change < own / 2
        error = eps * (eps + strength) + _MARGIN * at.error + xp.where((own < _WEAK) & (change < xp.inf), change, 0)
        scale = xp.sqrt(error)
        curvatures, turn = xp.linalg.eigh(
            hessian / scale[:, None] / scale[None] + 4 * xp.diag(is_blocked).astype(x.dtype)
        )
        roots, turn, is_saddle = xp.sqrt(xp.maximum(curvatures, 0)), turn.T, xp.any(curvatures < -_MARGIN)
    is_known, axes, deviation = roots > 1, directions / scale[None] @ turn.T, 1
    if not is_absolute:
        spent = xp.sum(is_known) - xp.sum(is_blocked) + xp.sum(~limits.is_free & (space.box.lower < space.box.upper))
        deviation = _deviation(first, spent, xp)
        is_known &= first.data_count(xp) > spent  # an exact fit says nothing of the noise
    spread = xp.where(is_known, 1 / nonzero(roots, xp), 0)
    root = limits.unit[:, None] * axes * (deviation * spread)[None]

    # A variable is undetermined if it takes part in a direction that is.
    leak = lengths(xp.where(is_known[None], 0, axes / nonzero(lengths(axes, xp), xp)[None]).T, xp)
    is_open = limits.is_free & (leak > xp.minimum(_ROUNDING_ERRORS * xp.sqrt(xp.max(error)), _MOST_LEAK))
    least, most = _LAST_DIGITS_OF_FLOAT32
    is_at_last_digits = xp.any((strength > least) & (strength < most) & is_steady) & (x.dtype == np.float32)
    is_rough = _MARGIN * first.error * limits.unit ** (1 if has_residuals else 2) >= 1
    lacks_digits = is_open & (is_at_last_digits | is_rough)
    is_held = xp.asarray(space.is_integer) | limits.on_bound & (xp.diagonal(limits.projector) < _PINNED)
    is_missing = is_held & (space.box.lower < space.box.upper) | lacks_digits
    unknown = xp.diag(xp.where(is_missing, xp.nan, xp.inf)) + xp.where(eye == 1, 0, xp.nan)
    covariance = xp.where((is_open | is_missing)[:, None] | (is_open | is_missing)[None], unknown, root @ root.T)

    gain = lengths((spread * (turn @ (gradient / scale)))[:, None], xp)[0]
    if has_residuals:  # where the model fits exactly, the residuals are no more than the last digits of the search
        size = lengths(xp.abs(first.jacobian) @ xp.abs(x)[:, None], xp)[0]
        gain = xp.where(gain <= _CLOSE_FIT * size, 0, gain / nonzero(xp.asarray(deviation), xp))
    distance = xp.where(xp.isfinite(first.value.f), xp.where(is_saddle, xp.inf, gain), xp.nan)
    return Estimate(covariance.astype(x.dtype), limits.on_bound, lacks_digits, distance)


def _scan(step: Callable[..., Any], carry: _Pass, count: int, xp: Any) -> tuple[_Pass, list[Expansion]]:
    """Repeat a step. With JAX that is one loop, so that the derivatives are compiled once."""
    if xp is not np:
        carry, stacked = jax.lax.scan(step, carry, np.arange(count, dtype=np.int32))
        return carry, [jax.tree.map(lambda leaf, number=number: leaf[number], stacked) for number in range(count)]
    found = []
    for number in range(count):
        carry, latest = step(carry, number)
        found.append(latest)
    return carry, found


def _deviation(at: Expansion, spent: Any, xp: Any) -> Any:
    """Estimate the noise's deviation from the residuals, of whose degrees of freedom some are `spent`."""
    return xp.sqrt(at.value.f / xp.maximum(at.data_count(xp) - spent, 1)).astype(at.slopes.dtype)


def _lagrangian(at: Expansion, limits: Freedom, xp: Any) -> Any:
    hessian = xp.sum(
        xp.where(limits.weights[:, None, None] == 0, 0, limits.weights[:, None, None] * at.curvatures), axis=0
    )
    return (hessian + hessian.T) / 2


def _principal(at: Expansion, limits: Freedom, xp: Any) -> Any:
    """The principal directions within the limits. The others are given a larger curvature, to keep them apart."""
    projector, unit, is_free = limits.projector, limits.unit, limits.is_free
    outside = xp.eye(len(unit), dtype=unit.dtype) - projector
    if at.curvatures is None:
        inside = _finite(xp.where(is_free[None], at.jacobian * unit[None], 0), xp) @ projector
        directions = xp.linalg.svd(
            xp.concatenate([inside, (1 + xp.linalg.norm(inside)) * outside]), full_matrices=False
        )[2].T
    else:
        inside = projector @ _finite(_lagrangian(at, limits, xp) * unit[:, None] * unit[None], xp) @ projector
        directions = xp.linalg.eigh(inside + (1 + xp.linalg.norm(inside)) * outside)[1]
    directions = projector @ directions
    return xp.where(lengths(directions, xp)[None] > 0.5, directions, 0)


def _finite(matrix: Any, xp: Any) -> Any:
    return xp.where(xp.isfinite(matrix), matrix, 0)


def _shifted(at: Expansion, now: _Pass, space: Space, xp: Any) -> Any:
    """A point well beyond the minimum. Along a curved valley with a flat floor, the curvature is only that of the
    point's distance from the floor, and so it changes with that."""
    if at.curvatures is None:
        return now.x
    own = xp.diagonal(_lagrangian(at, now.limits, xp))
    newton = now.limits.unit * (now.directions @ xp.where(own > _WEAK, -at.slopes[0] / nonzero(own, xp), 0))
    relative = nonzero(xp.max(xp.abs(newton) / nonzero(xp.abs(now.x), xp)), xp)
    factor = xp.maximum(_MARGIN, _ROUNDING_ERRORS * float(np.finfo(now.x.dtype).eps) / relative)
    return xp.clip(now.x + _finite(factor * newton, xp), space.box.lower, space.box.upper)
