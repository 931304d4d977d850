"""The multinomial probit."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from eqsolve.demand.maps.base import Available, Choices, Consumers, Goods
from eqsolve.demand.maps.faults import nonfinite_faults
from eqsolve.demand.maps.probit import factors, ghk
from eqsolve.demand.maps.probit.recursion import Covariance
from eqsolve.demand.maps.quadrature import GaussHermite, Lattice, Rule, Sobol, shared_rule
from eqsolve.demand.maps.slopes import AnySlopes, MapWithSlopes, SlopeMatrix
from eqsolve.runtime.arrays import as_array, concrete, limits
from eqsolve.runtime.errors import InputError, raise_problems
from eqsolve.runtime.labels import labels_of, refuse_reordered, with_axes
from eqsolve.runtime.special.normal import normal_quantile

# The default rules, by the number of goods for `cov` and by that of factors for `loadings`.
_BY_GOODS: dict[int, Rule] = {3: GaussHermite(64), 4: GaussHermite(32), 5: GaussHermite(16)}
_BY_FACTORS: dict[int, Rule] = {1: Lattice(128), 2: Lattice(512), 3: Lattice(2048)}


def gaussian_welfare(
    demand: MapWithSlopes, cov: Covariance, delta: Goods, available: Available
) -> tuple[Consumers, Consumers]:
    """The expected best utility under additive normal shocks, as one consumer of weight one.

    Stein's lemma gives it from the shares s and their slopes:

        E[max_j (δ_j + ε_j)] = Σ_j δ_j s_j + Σ_jk cov_jk ∂s_j / ∂δ_k
    """
    shares, slopes = demand.with_slopes(delta, available)
    return (delta @ shares + jnp.sum(cov * slopes))[None], jnp.ones(1, delta.dtype)


class Probit(MapWithSlopes):
    """Utility `delta` plus normal shocks. Give their covariance as `cov`, or by `loadings`.

    The share of good j is the probability that `delta + shock` is highest for j. With `cov` it is
    computed by the simulator of Geweke, Hajivassiliou and Keane (GHK). With `loadings` it is an
    integral over the factors and over the level of the best utility.

    Args:
        cov: Goods × goods. The differences between shocks must have a positive definite
            covariance, so one good may have no shock. The time grows with the cube of the goods.
        loadings: Goods × factors, for `cov = loadings @ loadings.T + scale**2 * I`, at a cost
            linear in the goods.
        scale: With `loadings`, the standard deviation of each good's own shock; 1 by default.
        rule: The quadrature rule. With `cov`, the integral has J − 2 dimensions, and the default is
            Gauss–Hermite for up to five goods and `Sobol(4096)` for more. With `loadings`, it has
            one dimension for each factor. The default is then a lattice rule on 128, 512 or 2,048
            points for one, two or three factors, and on 4,096 for more.
    """

    cov: Covariance | None
    loadings: Float[Array, "J K"] | None
    scale: Float[Array, ""] | None
    rule: Rule = eqx.field(static=True)
    invariant: ClassVar[bool] = True
    has_normal_tails: ClassVar[bool] = True

    def __init__(
        self,
        cov: ArrayLike | None = None,
        *,
        loadings: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        rule: Rule | None = None,
    ) -> None:
        if (cov is None) == (loadings is None) or (cov is not None and scale is not None):
            raise InputError("Give either Probit(cov), or Probit(loadings=x, scale=1.0).")
        self.cov = self.loadings = self.scale = None
        if cov is not None:
            refuse_reordered("goods", (cov, 0), (cov, -1))
            self.cov = cov = _checked_covariance(cov)
            self.rule = shared_rule(rule, _BY_GOODS.get(len(cov), Sobol(4096)))
            return
        x, self.scale = as_array(loadings, "loadings"), as_array(1 if scale is None else scale)
        self.loadings = with_axes(x[:, None] if x.ndim == 1 else x, labels_of(x))
        if self.loadings.ndim != 2:
            raise InputError(f"loadings must be goods × factors, not of shape {x.shape}.")
        if self.scale.ndim:
            raise InputError(
                "scale must be one number. For a scale by good, pass cov, or use "
                "eq.NARUM(utility, eq.Independent(nodes=...))."
            )
        self.rule = shared_rule(rule, _BY_FACTORS.get(self.loadings.shape[1], Lattice(4096)))

    def _factors(self, available: Available) -> tuple[factors.FactorModel, Float[Array, ""]]:
        """The factor model in units of the goods' own shocks, and the scale of those shocks."""
        assert self.loadings is not None and self.scale is not None
        loadings, scale = jnp.where(available[:, None], self.loadings, 0), jnp.abs(self.scale)
        nodes = (jnp.asarray(part, loadings.dtype) for part in self.rule.nodes(loadings.shape[1]))
        return factors.FactorModel(loadings / scale, *nodes), scale

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        if len(delta) == 1:
            return jnp.ones_like(delta)
        if self.cov is not None:
            return ghk.probabilities(self.cov, self.rule, delta, available)
        own, scale = self._factors(available)
        return factors.probabilities(own, delta / scale, available)

    def prefers_slopes(self, size: int) -> bool:
        return super().prefers_slopes(size) or self.cov is not None

    def with_slopes(self, delta: Goods, available: Available) -> tuple[Goods, SlopeMatrix]:
        return self._by((ghk.with_slopes, factors.with_slopes), delta, available)

    def with_slopes_for_step(self, delta: Goods, available: Available) -> tuple[Goods, AnySlopes]:
        return self._by((ghk.with_slopes_for_step, factors.with_slopes_for_step), delta, available)

    def with_slopes_at_solution(
        self, delta: Goods, available: Available
    ) -> tuple[Goods, AnySlopes]:
        return self._by((ghk.with_slopes_at_solution, factors.with_slopes), delta, available)

    def _by(self, methods: tuple[Callable, Callable], delta: Goods, available: Available) -> Any:
        """The shares and slopes, by the first method for `cov` and by the second for `loadings`."""
        if len(delta) == 1:
            return jnp.ones_like(delta), jnp.zeros_like(delta)[None]
        if self.cov is not None:
            return methods[0](self.cov, self.rule, delta, available)
        own, scale = self._factors(available)
        shares, slopes = methods[1](own, delta / scale, available)
        return shares, slopes / scale

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers]:
        cov = self.cov
        if cov is None:
            own, scale = self._factors(available)
            cov = scale**2 * (own.loadings @ own.loadings.T + jnp.eye(len(delta)))
        return gaussian_welfare(self, cov, delta, available)

    def consumer_utilities(self, delta: Goods) -> Choices:
        return delta[None]

    def mean_utilities(self, delta: Goods) -> Goods:
        return delta

    def start(self, log_shares: Goods, available: Available) -> Goods:
        """δ_j = σ_j Φ⁻¹(s_j), where σ_j² is the variance of ε_j − Σ_k s_k ε_k.

        This treats each good as having to beat only the average purchase. For two goods it is
        exact.
        """
        shares = jnp.where(available, jnp.exp(log_shares), 0)
        if self.cov is not None:
            cov = jnp.where(available[:, None] & available, self.cov, 0)
            variances = jnp.diag(cov) - 2 * cov @ shares + shares @ cov @ shares
        else:
            own, scale = self._factors(available)
            common = ((own.loadings - shares @ own.loadings) ** 2).sum(1)
            variances = scale**2 * (common + 1 - 2 * shares + shares @ shares)
        levels = jnp.clip(shares, limits().tiny ** 0.3, 1 - limits().eps)
        return jnp.sqrt(jnp.maximum(variances, 0)) * normal_quantile(levels)

    @property
    def nodes_per_good(self) -> int:
        if self.cov is not None:
            return 8 * len(self.rule.nodes(max(len(self.cov) - 2, 0))[1])
        assert self.loadings is not None
        goods, dimensions = self.loadings.shape[-2:]
        nodes = min(len(self.rule.nodes(dimensions)[1]), factors.nodes_in_a_piece(goods))
        return 2 * factors.level_count(goods) * nodes

    @property
    def own_rule(self) -> str | None:
        if self.loadings is not None:
            return self.rule.in_words(self.loadings.shape[-1])
        assert self.cov is not None
        return self.rule.in_words(self.cov.shape[-1] - 2) if self.cov.shape[-1] > 2 else None

    def refined(self) -> Self:
        return dataclasses.replace(self, rule=self.rule.refined())

    def checked(self, size: int) -> Self:
        if self.cov is not None and len(self.cov) != size:
            raise InputError(
                f"cov is {len(self.cov)} × {len(self.cov)} but there are {size} goods. Include "
                "a row and a column for the outside good."
            )
        if self.loadings is not None and len(self.loadings) != size:
            raise InputError(
                f"loadings must be goods × factors, with {size} rows (zeros for an outside good), "
                f"but its shape is {self.loadings.shape}."
            )
        return self

    def in_range(self, available: Available) -> Bool[Array, ""]:
        if self.cov is None:
            return jnp.asarray(self.scale != 0)
        return jnp.allclose(self.cov, self.cov.T, atol=1e-6 * jnp.max(jnp.abs(self.cov)))

    def faults(self, available: np.ndarray) -> list[str]:
        if self.cov is not None:
            return _covariance_faults(np.asarray(self.cov)[np.ix_(available, available)])
        faults = nonfinite_faults("loadings", np.asarray(self.loadings), available)
        if not 0 < np.abs(np.asarray(self.scale)) < np.inf:
            faults.append(
                f"scale is {self.scale}, but must be positive. With no shock of a good's own, use "
                "eq.PureCharacteristics(loadings)."
            )
        return faults


def _checked_covariance(given: ArrayLike) -> Covariance:
    cov = as_array(given, "cov")
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise InputError(f"cov must be square, goods × goods, not of shape {cov.shape}.")
    if (known := concrete(cov)) is not None:
        raise_problems(_covariance_faults(known))
    return cov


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
