"""The GMM objective when some moments are nonlinear functions of the markets' totals.

A survey's moment is f(means) − observed, and each mean is a ratio of two totals over the markets.
So the objective is Q(m(t)), for the totals t, the moments m and the usual quadratic form Q. Its
derivatives in t follow from the chain rule.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqsolve.estimation.engine.criteria import Criterion, WeightedMoments
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.tracing import Traced


class SurveyGaps(eqx.Module):
    """The surveys' predicted moments less the observed ones, as a function of their totals."""

    moments: tuple[Traced, ...]
    observed: Array
    sizes: tuple[int, ...] = eqx.field(static=True)  # of each survey's totals

    def __call__(self, totals: Array) -> Array:
        parts = jnp.split(totals, np.cumsum(self.sizes)[:-1])
        found = [moments(own[1:] / own[0]) for moments, own in zip(self.moments, parts)]
        return jnp.concatenate(found) - self.observed


@compiled("the surveys' moments", runs_once=True)
def _expanded(gaps: SurveyGaps, totals: Array) -> tuple[Array, Array, Array]:
    return gaps(totals), jax.jacfwd(gaps)(totals), jax.hessian(gaps)(totals)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithSurveys(Criterion):
    """Q(m(t)) for one group. `inner` is Q, and the surveys' totals come last in t."""

    inner: WeightedMoments
    gaps: SurveyGaps
    is_least_squares = True

    def expanded(self, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """m(t), its Jacobian in t, and the Hessians of the surveys' gaps in their own totals."""
        head, tail = np.split(totals[0], [-sum(self.gaps.sizes)])
        with jax.enable_x64(True):
            values, slopes, hessians = map(np.asarray, _expanded(self.gaps, tail))
        jacobian = np.zeros((len(head) + len(values), totals.shape[1]))
        jacobian[: len(head), : len(head)] = np.eye(len(head))
        jacobian[len(head) :, len(head) :] = slopes
        return np.append(head, values)[None], jacobian, hessians

    def value(self, totals: Any) -> Any:
        if isinstance(totals, np.ndarray):
            return self.inner.value(self.expanded(totals)[0])
        head, tail = jnp.split(totals[0], [totals.shape[1] - sum(self.gaps.sizes)])
        return self.inner.value(jnp.append(head, self.gaps(tail))[None])

    def slope(self, totals: np.ndarray) -> np.ndarray:
        moments, jacobian, _ = self.expanded(totals)
        return self.inner.slope(moments) @ jacobian

    def bend(self, totals: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        moments, chain, hessians = self.expanded(totals)
        own = np.tensordot(self.inner.slope(moments)[0, -len(hessians) :], hessians, 1)
        tail = jacobian[:, -len(own) :]
        return self.inner.bend(moments, chain @ jacobian) + tail.mT @ own @ tail

    def unit(self, totals: np.ndarray) -> np.ndarray:
        return self.inner.unit(self.expanded(totals)[0])

    def row_weight(self, totals: np.ndarray) -> np.ndarray:
        linear = self.inner.root[..., : -len(self.gaps.observed)]
        return dataclasses.replace(self.inner, root=linear).row_weight(totals)
