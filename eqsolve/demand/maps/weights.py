"""The weights of a map's consumers: reading them, adding them up, and checking them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eqsolve.demand.maps.base import Consumers
from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.errors import InputError

_MOST_WEIGHT = 1.5  # importance weights sum to a little over one, and counts to far more


def as_weights(weights: Any, count: int) -> Any:
    """The weights of `count` consumers, used as given. They are equal by default."""
    if weights is None:
        return np.full(count, 1 / count, jax.dtypes.canonicalize_dtype(float))
    weights = as_array(weights, "weights")
    if weights.shape != (count,):
        raise InputError(
            f"weights must have one entry for each of {count} consumers, but its shape is "
            f"{weights.shape}. Consumers go in rows, and goods in columns."
        )
    return weights


def total_weight(weights: Consumers) -> Float[Array, ""]:
    """The sum of the weights, made exactly one if it differs from one only by rounding."""
    total = weights.sum()
    # Rounding in a sum that is meant to be one must not leak into a tiny outside share.
    rounding = jnp.abs(total - 1) < 1e-9 + 100 * jnp.finfo(total.dtype).eps
    return total - jax.lax.stop_gradient(jnp.where(rounding, total - 1, 0))


def weights_in_range(weights: Any) -> Any:
    """Whether the sum of the weights is positive, and not far above one."""
    return (weights.sum() > 0) & (weights.sum() <= _MOST_WEIGHT)


def weight_faults(weights: np.ndarray) -> list[str]:
    if weights_in_range(weights):
        return []
    return [f"The consumers' weights sum to {weights.sum():g}. Divide them by their sum."]


def typical_consumers(weights: Consumers, count: int) -> Int[Array, "count"]:
    """The first few consumers whose weight is not tiny.

    The outermost nodes of a fine rule stand for nobody, and their utilities can be astronomical.
    """
    is_heavy = jnp.abs(weights) >= 0.01 * jnp.abs(weights).max()
    found, places = [jnp.argmax(is_heavy)], jnp.arange(len(weights))
    for _ in range(min(count, len(weights)) - 1):
        later = is_heavy & (places > found[-1])
        found.append(jnp.where(later.any(), jnp.argmax(later), found[-1]))
    return jnp.stack(found)
