"""The multinomial probit, by the GHK recursion on fixed nodes."""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Bool, Float

from eqsolve.demand.maps.base import Available, Consumers, DemandMap, Goods
from eqsolve.demand.maps.quadrature import GaussHermite, Rule, Sobol
from eqsolve.runtime.arrays import as_array, concrete, limits
from eqsolve.runtime.errors import InputError, raise_problems

Covariance = Float[Array, "J J"]

_DEFAULT_RULES: dict[int, Rule] = {3: GaussHermite(64), 4: GaussHermite(32), 5: GaussHermite(16)}


def _normal_cdf(x: Array) -> Array:
    return jax.lax.erfc(-x * 0.5**0.5) / 2


@jax.custom_jvp
def _normal_quantile(level: Array) -> Array:
    return jax.scipy.special.ndtri(level)


@_normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX would differentiate its long polynomials, whose third derivatives take minutes to compile.
    x = _normal_quantile(*primals)
    return x, tangents[0] * ((2 * np.pi) ** 0.5 * jnp.exp(x * x / 2))


def gaussian_welfare(
    demand: DemandMap, cov: Covariance, delta: Goods, available: Available
) -> tuple[Consumers, Consumers]:
    """E[max(delta + shock)] for normal shocks, from the shares and their slopes (Stein's lemma)."""
    slopes = jax.jacfwd(demand.probabilities)(delta, available)
    expected = delta @ demand.probabilities(delta, available) + jnp.sum(cov * slopes)
    return expected[None], jnp.ones(1, delta.dtype)


class Probit(DemandMap):
    """Utility `delta` plus normal shocks with covariance `cov`, goods × goods.

    The differences between shocks must have a positive definite covariance, so one good may have
    no shock. Shares are smooth in `delta` and `cov`. `rule` sets the nodes of the integral in
    J − 2 dimensions; the default is Gauss–Hermite for up to five goods, then `Sobol(4096)`.
    """

    cov: Covariance
    rule: Rule = eqx.field(static=True)
    invariant: ClassVar[bool] = True

    def __init__(self, cov: ArrayLike, *, rule: Rule | None = None) -> None:
        self.cov = as_array(cov, "cov")
        if self.cov.ndim != 2 or self.cov.shape[0] != self.cov.shape[1]:
            raise InputError(f"cov must be square, goods × goods, not of shape {self.cov.shape}.")
        self.rule = rule or _DEFAULT_RULES.get(len(self.cov), Sobol(4096))
        if (known := concrete(self.cov)) is not None:
            raise_problems(_covariance_faults(known))

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        size = len(delta)
        if size == 1:
            return jnp.ones_like(delta)
        nodes, weights = self.rule.nodes(size - 2)
        # The last difference is integrated exactly, so its column of draws is never used.
        draws = jnp.asarray(
            np.vstack([scipy.special.ndtr(nodes.T), np.full(len(nodes), 0.5)]), delta.dtype
        )
        cov = jnp.where(available[:, None] & available, self.cov, jnp.eye(size))

        def wins(good: Array) -> Float[Array, ""]:
            others = jnp.arange(size - 1) + (jnp.arange(size - 1) >= good)
            contrast = jax.nn.one_hot(others, size, dtype=delta.dtype) - (jnp.arange(size) == good)
            root = jnp.linalg.cholesky(contrast @ cov @ contrast.T)

            def beat(
                carry: tuple[Array, Array], row: tuple[Array, ...]
            ) -> tuple[tuple[Array, Array], None]:
                chance, room = carry
                index, column, draw, rival = row
                step = jnp.where(rival, _normal_cdf(room[index] / column[index]), 1)
                level = jnp.clip(draw * step, limits().tiny ** 0.3, 1 - limits().eps)
                return (
                    chance * step,
                    room - column[:, None] * _normal_quantile(level),
                ), None

            room = jnp.broadcast_to((-contrast @ delta)[:, None], draws.shape)
            rows = jnp.arange(size - 1), root.T, draws, available[others]
            (chance, _), _ = jax.lax.scan(beat, (jnp.ones_like(draws[0]), room), rows)
            return chance @ weights.astype(delta.dtype)

        shares = jnp.where(available, jax.vmap(wins)(jnp.arange(size)), 0)
        return shares / shares.sum()

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers]:
        return gaussian_welfare(self, self.cov, delta, available)

    def start(self, log_shares: Goods, available: Available) -> Goods:
        scale = jnp.sqrt(jnp.mean(jnp.diag(self.cov), where=available))
        return -scale * jnp.sqrt(1 - 2 * log_shares)

    @property
    def nodes_per_good(self) -> int:
        return len(self.cov) * len(self.rule.nodes(max(len(self.cov) - 2, 0))[1])

    def refined(self) -> Self:
        return type(self)(self.cov, rule=self.rule.refined())

    def checked(self, size: int) -> Self:
        if len(self.cov) != size:
            raise InputError(
                f"cov is {len(self.cov)} × {len(self.cov)} but there are {size} goods. Include "
                "a row and a column for the outside good."
            )
        return self

    def in_range(self, available: Available) -> Bool[Array, ""]:
        return jnp.allclose(self.cov, self.cov.T, atol=1e-6 * jnp.max(jnp.abs(self.cov)))

    def faults(self, available: np.ndarray) -> list[str]:
        return _covariance_faults(np.asarray(self.cov)[np.ix_(available, available)])


def _covariance_faults(cov: np.ndarray) -> list[str]:
    if not np.isfinite(cov).all() or not np.allclose(cov, cov.T, atol=1e-6 * np.abs(cov).max()):
        return ["cov must be finite and symmetric. If you have a Cholesky root L, pass L @ L.T."]
    differences = cov[1:, 1:] - cov[:1, 1:] - cov[1:, :1] + cov[0, 0]
    slack = 100 * np.finfo(cov.dtype).eps * np.abs(cov).max()
    lowest = np.linalg.eigvalsh(cov).min()
    if lowest < -slack or np.any(np.linalg.eigvalsh(differences) <= slack):
        return [
            f"cov is not positive definite (its smallest eigenvalue is {lowest:.3g}). Build it "
            "as L @ L.T from a full-rank L; for a low rank, use eq.PureCharacteristics(L)."
        ]
    return []
