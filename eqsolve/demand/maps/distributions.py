"""The distributions of scalar shocks.

A probability near one has lost the digits of its complement. So these functions give or take both
tails, P(shock ≤ x) and P(shock > x), and compute with whichever is smaller.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from eqsolve.core.roots import Separable, bracketed_roots
from eqsolve.runtime.arrays import limits, working_dtype
from eqsolve.runtime.errors import InputError, suggestion
from eqsolve.runtime.special.normal import normal, normal_quantile
from eqsolve.runtime.tracing import trace_array

Tails = tuple[Array, Array]  # P(shock <= x) and P(shock > x)
MEDIAN = 8  # the place in every `grid` of the point nearest the median


class Distribution(eqx.Module):
    """A continuous distribution on the line."""

    @abc.abstractmethod
    def tails(self, x: Array) -> Tails:
        """P(shock ≤ x) and P(shock > x)."""

    @abc.abstractmethod
    def grid(self) -> Float[Array, "grid"]:
        """Increasing quantiles that span the support. The first 17 are at `grid_scores`."""

    def checked(self) -> "Distribution":
        """The same distribution, with any function of the user's traced and checked."""
        return self

    @property
    def may_jump(self) -> bool:
        """Whether the density might jump at an end of its range."""
        return True

    @property
    def is_analytic(self) -> bool:
        """Whether the density is known to be analytic on the whole line."""
        return False

    def density(self, x: Array) -> Array:
        """The derivative of the smaller tail, with its sign made positive."""
        (below, _), (rise, fall) = jax.jvp(self.tails, (x,), (jnp.ones_like(x),))
        return jnp.where(below < 0.5, rise, -fall)

    def log_cdf(self, x: Array, upward: Array) -> Array:
        """The log of the lower tail where `upward`, and of the upper tail elsewhere."""
        lower, upper = self.tails(x)
        below, above = jnp.where(upward, lower, upper), jnp.where(upward, upper, lower)
        low = below < 0.5
        lower = jnp.log(jnp.where(low, jnp.maximum(below, limits().tiny ** 0.3), 1))
        return jnp.where(low, lower, jnp.log1p(-jnp.where(low, 0, above)))

    def quantile(self, below: Array, above: Array) -> Array:
        """The points that have these two tail probabilities, which sum to one."""
        low, high = (jnp.full_like(below, self.grid()[end]) for end in (0, -1))
        return bracketed_roots(
            _QuantileEquations(self, below, above), low, high, below * 0 + self.grid()[MEDIAN]
        )

    def between(self, low: Array, high: Array) -> Array:
        """P(low < shock <= high), from whichever tail is smaller; zero if `high <= low`."""
        (below_low, above_low), (below_high, above_high) = self.tails(low), self.tails(high)
        mass = jnp.where(below_low < 0.5, below_high - below_low, above_low - above_high)
        return jnp.where(high > low, mass, 0)


class _QuantileEquations(Separable):
    """The equations F(x) = below, each written in its smaller tail."""

    dist: Distribution
    below: Array
    above: Array

    def equations(self, x: Array) -> Array:
        below, above = self.dist.tails(x)
        return jnp.where(self.below < 0.5, below - self.below, self.above - above)


def _symmetric(x: Array, outer_tail: Callable[[Array], Array]) -> Tails:
    """Both tails of a distribution that is symmetric about zero, given P(shock > |x|)."""
    tail = outer_tail(jnp.where(x < 0, -x, x))
    return jnp.where(x < 0, tail, 1 - tail), jnp.where(x < 0, 1 - tail, tail)


def normal_tails(x: Array) -> Tails:
    return normal(x)[:2]


def _gumbel_tails(x: Array) -> Tails:
    exponent = -jnp.exp(-jnp.maximum(x, -30))
    return jnp.exp(exponent), -jnp.expm1(exponent)


def _exponential_tails(x: Array) -> Tails:
    exponent = -jnp.where(x < 0, 0, x)
    return -jnp.expm1(exponent), jnp.exp(exponent)


def _uniform_tails(x: Array) -> Tails:
    below = jnp.where(x < 0, 0, jnp.where(x > 1, 1, x))
    return below, 1 - below


def _mirrored(lower: Callable[[Array], Array]) -> Callable[[Array, Array], Array]:
    """The quantile function of a symmetric distribution, given that of its lower half."""
    return lambda below, above: jnp.where(below < 0.5, 1, -1) * lower(jnp.minimum(below, above))


def _minus_log(level: Array, rest: Array) -> Array:
    """−log(level) for a probability, given `rest = 1 − level` to its own precision."""
    return -jnp.where(level < 0.5, jnp.log(level), jnp.log1p(-rest))


class _Formulas(NamedTuple):
    """The closed forms of one named distribution."""

    tails: Callable[[Array], Tails]
    quantile: Callable[[Array, Array], Array]  # takes both tail probabilities
    in_scipy: str  # scipy.stats is slow to import, and so is loaded when needed


_normal_quantile = _mirrored(lambda tail: normal_quantile(jnp.maximum(tail, limits().tiny ** 0.3)))
_NAMED = {
    "normal": _Formulas(normal_tails, _normal_quantile, "norm"),
    "gumbel": _Formulas(_gumbel_tails, lambda *tails: -jnp.log(_minus_log(*tails)), "gumbel_r"),
    "logistic": _Formulas(
        lambda x: (jax.nn.sigmoid(x), jax.nn.sigmoid(-x)),
        lambda below, above: jnp.log(below / above),
        "logistic",
    ),
    "laplace": _Formulas(
        lambda x: _symmetric(x, lambda size: jnp.exp(-size) / 2),
        _mirrored(lambda tail: jnp.log(2 * tail)),
        "laplace",
    ),
    "lognormal": _Formulas(
        lambda x: normal_tails(jnp.log(jnp.maximum(x, 1e-30))),
        lambda *tails: jnp.exp(_normal_quantile(*tails)),
        "lognorm",
    ),
    "exponential": _Formulas(
        _exponential_tails, lambda below, above: _minus_log(above, below), "expon"
    ),
    "uniform": _Formulas(_uniform_tails, lambda below, _: below, "uniform"),
}


def grid_scores() -> np.ndarray:
    """17 evenly spaced normal scores, out to where a probability can still be told from one."""
    # The shift keeps them off round numbers, at which a utility such as CRRA is 0/0.
    return np.linspace(-1, 1, 17) * (8 if limits().bits == 64 else 5) - 1 / (23 * np.pi)


class Named(Distribution):
    """One of the standard distributions, by its name."""

    name: str = eqx.field(static=True)

    def tails(self, x: Array) -> Tails:
        return _NAMED[self.name].tails(x)

    def quantile(self, below: Array, above: Array) -> Array:
        return jnp.clip(_NAMED[self.name].quantile(below, above), self.grid()[0], self.grid()[-1])

    @property
    def may_jump(self) -> bool:
        return self.name in ("exponential", "uniform")

    @property
    def is_analytic(self) -> bool:
        return self.name in ("normal", "gumbel", "logistic")

    def grid(self) -> Float[Array, "grid"]:
        # A tiny share is won in the upper tail, which these distributions can follow further.
        scores = np.append(grid_scores(), grid_scores()[-1] * np.array([1.2, 1.5]))
        shape = (1,) if self.name == "lognormal" else ()
        law = getattr(scipy.stats, _NAMED[self.name].in_scipy)(*shape)
        tail = scipy.special.ndtr(-np.abs(scores))
        return jnp.asarray(np.where(scores < 0, law.ppf(tail), law.isf(tail)), working_dtype())


class Custom(Distribution):
    """A user's distribution, given by its distribution function and the inverse of that."""

    cdf: Callable[[Array], Array]
    icdf: Callable[[Array], Array]

    def tails(self, x: Array) -> Tails:
        below = jax.vmap(self.cdf)(x.ravel()).reshape(x.shape)
        return below, 1 - below

    def grid(self) -> Float[Array, "grid"]:
        return jax.vmap(self.icdf)(jnp.asarray(scipy.special.ndtr(grid_scores()), working_dtype()))

    def checked(self) -> "Custom":
        number = jax.ShapeDtypeStruct((), working_dtype())
        return Custom(
            trace_array(self.cdf, number, shape=(), name="The distribution's cdf"),
            trace_array(self.icdf, number, shape=(), name="The distribution's icdf"),
        )


def as_distribution(dist: Any) -> Distribution:
    """The distribution that a user means by a name, or by an object with `cdf` and `icdf`."""
    if isinstance(dist, Distribution):
        return dist
    if isinstance(dist, str):
        if dist not in _NAMED:
            raise InputError(f"There is no distribution {dist!r}. {suggestion(dist, _NAMED)}")
        return Named(dist)
    if not (hasattr(dist, "cdf") and hasattr(dist, "icdf")):
        raise InputError(
            f"A distribution is one of {', '.join(map(repr, _NAMED))}, or an object with JAX "
            f"functions cdf and icdf; got {dist!r:.60}."
        )
    # The lambdas keep a method's object out of the pytree's static data, where it must hash.
    partial = jax.tree_util.Partial
    return Custom(partial(lambda x: dist.cdf(x)), partial(lambda u: dist.icdf(u)))
