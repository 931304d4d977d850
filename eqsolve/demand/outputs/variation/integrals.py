"""Roots and adaptive integrals for N consumers at once, each of whom takes her own steps.

Both loop for as long as they need to, and so are differentiated in forward mode only. The steps
carry no derivatives. An integral's derivative is that of its quadrature sum, whose nodes move with
the edges of its panels.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.roots import Separable, bracketed_roots
from eqsolve.demand.outputs.variation.faults import Fault

Each = Float[Array, "N"]
Flags = Bool[Array, "N"]
Codes = Int[Array, "N"]

_WIDENINGS = 50  # of a bracket, fourfold each time
_LOG_REACH = 300.0  # an infinite panel is followed for exp(300) units
_SHORTEST = 1e-15  # of a panel

# The Lobatto rule of four points on [0, 1] and its Kronrod extension (Gander and Gautschi 2000).
# Both include the ends, so neither can step over the fall of a monotone function.
_NODES = (1 + np.array([-1, -((2 / 3) ** 0.5), -(0.2**0.5), 0, 0.2**0.5, (2 / 3) ** 0.5, 1])) / 2
_FINE = np.array([11 / 210, 72 / 245, 125 / 294, 16 / 35, 125 / 294, 72 / 245, 11 / 210]) / 2
_COARSE = np.array([1, 0, 5, 0, 5, 0, 1]) / 12


class _Indifference(Separable):
    """The equations gain(unit · x) = 0."""

    gain: Callable[[Each], Each]
    unit: Each

    def equations(self, x: Each) -> Each:
        gain = self.gain(x * self.unit)
        return -jnp.where(jnp.isnan(gain), jnp.where(x < 0, jnp.inf, -jnp.inf), gain)


def break_even(gain: Callable[[Each], Each], unit: Each, wanted: Flags) -> Each:
    """The sum t to take away at which a falling `gain(t)` is zero; ±inf if there is none.

    `gain` is a pytree. Where it is NaN, t has left the domain of utility, and the search turns
    back. `unit` is a typical sum. Entries that are not `wanted` are zero.
    """
    equations = _Indifference(gain, stop_gradient(unit))
    fixed, zeros = stop_gradient(equations), jnp.zeros_like(unit)
    value, slope = fixed.with_slope(zeros)
    direction, newton = jnp.where(value > 0, -1.0, 1.0), jnp.abs(value / slope)
    first = jnp.where((newton > 0) & (newton < jnp.inf), newton, 1)

    def widen(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        near, far, is_open, count = carry
        is_open &= direction * fixed.equations(direction * far) < 0
        return jnp.where(is_open, far, near), jnp.where(is_open, 4 * far, far), is_open, count + 1

    is_live = wanted & (value != 0)
    start: tuple[Array, ...] = zeros, jnp.maximum(2 * first, 1e-6), is_live, jnp.array(0)
    near, far, is_open, _ = jax.lax.while_loop(
        lambda carry: carry[2].any() & (carry[3] < _WIDENINGS), widen, start
    )
    ends = [jnp.where(is_live & ~is_open, direction * end, 0) for end in (near, far)]
    low, high = jnp.minimum(*ends), jnp.maximum(*ends)
    roots = bracketed_roots(equations, low, high, direction * first, hurried=False)
    # A search can also end where a good becomes unaffordable, and that is no root to differentiate.
    value, slope = fixed.with_slope(stop_gradient(roots))
    is_root = jnp.abs(value) < 1e-6 * jnp.minimum(slope * (1 + jnp.abs(roots)), 1e6)
    roots = jnp.where(is_root, roots, stop_gradient(roots)) * equations.unit
    return jnp.where(is_open, direction * jnp.inf, jnp.where(wanted, roots, 0))


class Integrand(NamedTuple):
    """A function f(u, panel) on u ≥ 0, and how carefully to integrate it.

    Attributes:
        function: It gives f, and a label that changes wherever f may have a kink.
        unit: A typical size of the integral.
        is_tail_probability: If so, f falls to zero and `unit` is also the scale of u. If not, u is
            a normal score.
        tolerance: For each step, on the gap between the two rules, relative to the sum so far.
        kink_width: The longest step, as a part of its panel, within which the label may change.
    """

    function: Callable[[Each, Codes], tuple[Each, Codes]]
    unit: Each
    is_tail_probability: bool
    tolerance: float = 1e-7
    kink_width: float = 1.0


class _Progress(NamedTuple):
    panel: Codes
    covered: Each  # the part of the panel that is done
    step: Each  # the part to try next
    total: Each
    size: Each  # the integral of |f| so far
    fault: Codes
    is_going: Flags
    tries: Int[Array, ""]


def integrated(
    integrand: Integrand, edges: Float[Array, "N K"], first: Codes
) -> tuple[Each, Codes]:
    """The integrals from the panel `first` outwards, and their faults.

    Panel k runs from `edges[k - 1]`, or from zero, to `edges[k]`. A step is halved until the two
    rules agree, and the walk ends once f is negligible. On an infinite panel the steps are taken in
    log u, in which a tail that falls as a power of u falls exponentially.
    """
    rows, panels, unit = jnp.arange(len(edges)), edges.shape[1], stop_gradient(integrand.unit)
    starts = jnp.pad(edges, ((0, 0), (1, 0)))

    def opening(panel: Codes) -> Each:
        is_infinite = jnp.isinf(edges[rows, jnp.minimum(panel, panels - 1)])
        whole = 1.0 if integrand.is_tail_probability else 1 / 16
        return jnp.where(is_infinite, 1 / _LOG_REACH, whole)

    def advance(now: _Progress) -> _Progress:
        panel = jnp.minimum(now.panel, panels - 1)
        low, high = (jnp.where(now.is_going, own[rows, panel], 0) for own in (starts, edges))
        parts, is_infinite = now.covered + now.step * _NODES[:, None], jnp.isinf(high)
        width, far = jnp.where(is_infinite, 0, high - low), unit * jnp.exp(_LOG_REACH * parts)
        points = low + jnp.where(is_infinite, far - unit, width * parts)
        values, labels = jax.vmap(integrand.function, (0, None))(points, panel)
        terms = values * jnp.where(is_infinite, _LOG_REACH * far, width) * now.step
        piece = _FINE @ terms

        terms, values, end = stop_gradient((terms, values, points[-1]))
        size, is_finite = now.size + _FINE @ jnp.abs(terms), jnp.isfinite(values).all(0)
        error = jnp.abs((_FINE - _COARSE) @ terms)
        is_good = is_finite & (error <= integrand.tolerance * size + 1e-14 * unit)
        is_good &= (labels == labels[0]).all(0) | (now.step <= integrand.kink_width)
        is_good &= now.is_going
        covered = jnp.where(is_good, now.covered + now.step, now.covered)
        is_through = is_good & (covered >= 1)
        is_last = is_through & (is_infinite | (panel == panels - 1))
        if integrand.is_tail_probability:
            rest, longest = values[-1] * (end + unit), 1.0
            is_spent, is_cut_off = rest <= 1e-10 * size, is_last & is_infinite
            rises = is_good & (jnp.diff(values, axis=0) > 1e-4).any(0)
        else:
            rest, longest = jnp.abs(values[-1]), 1 / 8
            is_spent, is_cut_off = (end > 5.5) & (rest <= 1e-8 * size), is_last
            rises = jnp.zeros_like(is_good)
        is_stuck = now.is_going & ~is_good & (now.step < _SHORTEST)
        is_unbounded = is_cut_off & (rest > 1e-5 * size + 1e-14 * unit)
        is_unbounded |= is_stuck & jnp.isinf(values).any(0)
        fault = jnp.where(is_stuck | rises, Fault.UNSETTLED, now.fault)
        fault = jnp.where(is_unbounded, Fault.UNBOUNDED, fault)
        step = jnp.where(is_good, jnp.minimum(2 * now.step, longest), now.step / 2)
        return _Progress(
            panel=now.panel + is_through,
            covered=jnp.where(is_through, 0, covered),
            step=jnp.where(is_through, opening(now.panel + 1), jnp.minimum(step, 1 - covered)),
            total=now.total + jnp.where(is_good, piece, 0),
            size=jnp.where(is_good, size, now.size),
            fault=fault.astype(now.fault.dtype),
            is_going=now.is_going & ~(is_last | (is_good & is_spent)) & (fault == Fault.NONE),
            tries=now.tries + 1,
        )

    zeros, most = jnp.zeros_like(unit), 5000 + 50 * panels
    start = _Progress(
        first, zeros, opening(first), zeros, zeros, 0 * first, first < panels, jnp.array(0)
    )
    if not integrand.is_tail_probability:
        most *= 20  # each change of label takes some dozens of steps to find
    end = jax.lax.while_loop(lambda now: now.is_going.any() & (now.tries < most), advance, start)
    return end.total, jnp.where(end.is_going, Fault.UNSETTLED, end.fault)
