"""What a demand map provides."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eqsolve.core.jacobians import Jacobian
from eqsolve.runtime.arrays import as_array, as_mask, as_vector, cast, concrete, is_abstract
from eqsolve.runtime.batching import repeat_last
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.errors import InputError, listing, raise_problems
from eqsolve.runtime.labels import refuse_reordered
from eqsolve.runtime.memory import require_memory
from eqsolve.runtime.special.columns import column_maxima, ones_like, quick_max
from eqsolve.runtime.special.exponential import bulk_exp

Goods = Float[Array, "J"]
Available = Bool[Array, "J"]
Consumers = Float[Array, "I"]
Choices = Float[Array, "I J"]
Slopes = Float[Array, "J J"]  # of each share, in rows, in each delta

_WORTH_A_SERIES = 400  # cells; short rows of goods leave XLA's own exponential partly unvectorised
MOST_FOR_SLOPES = 4000  # goods; beyond, steps that form no matrix take less time


class Structured(Protocol):
    """Slopes in a form that is quicker to solve with than their matrix."""

    def over(self, scale: Goods) -> Jacobian:
        """With each row divided by its `scale`."""


AnySlopes = Slopes | Structured


class DemandMap(eqx.Module):
    """A subclass gives `probabilities`, and overrides whatever else its structure improves."""

    # Whether adding a number to every delta is known to leave the shares unchanged.
    invariant: ClassVar[bool] = False
    # Whether a share can be zero on an open set. The map then gives `with_slopes` and `rises`.
    can_vanish: ClassVar[bool] = False
    # Whether a share falls as the normal distribution's tail does, as its delta falls.
    has_normal_tails: ClassVar[bool] = False

    def shares(self, delta: ArrayLike, available: ArrayLike | None = None) -> Goods:
        """The share of each good. A good with `delta = -inf`, or not `available`, has none."""
        demand, delta, mask = self._prepared(delta, available)
        shares = _compiled_shares(demand, delta, mask)
        if not is_abstract(shares) and np.isnan(concrete(shares)).any():  # type: ignore[arg-type]
            raise_problems(demand.faults_at(*jax.tree.map(concrete, (delta, mask))))
        return shares

    def integration_error(self, delta: ArrayLike, available: ArrayLike | None = None) -> Goods:
        """An estimate of each share's error: its change when the map's own rule is refined.

        Nodes that you passed in are taken as given, so this is zero for maps that use only those.
        """
        finer = self.refined().shares(delta, available)
        return jnp.abs(finer - self.shares(delta, available))

    def _prepared(self, delta: Any, available: Any) -> tuple[Self, Goods, Available]:
        delta = as_vector(delta, "delta")
        refuse_reordered("goods", ((self, delta, available), -1))
        mask = delta != -np.inf
        if available is not None:
            mask &= as_mask(available, "available", delta.shape)
        demand, delta = cast((self.checked(len(delta)), delta))
        demand.refuse_too_large(len(delta), solving=False)
        demand.refuse_faults(mask)
        return demand, delta, mask

    def refuse_too_large(self, size: int, solving: bool = True) -> None:
        numbers = 2.0 * size * self.nodes_per_good + self.matrices(solving, size) * float(size) ** 2
        require_memory(numbers, f"{self.name} with {size:,} goods", "Use fewer nodes or goods.")

    def matrices(self, solving: bool, size: int) -> int:
        """How many arrays of goods × goods it holds at once."""
        return 8 * (solving and self.gives_slopes(size))

    def refuse_faults(self, available: Any) -> None:
        """Raise whatever `faults` finds, if the values are concrete."""
        if not is_abstract((self, available)):
            demand, available = jax.tree.map(concrete, cast((self, available)))
            with jax.core.eval_context():
                raise_problems(demand.faults(available))

    def refuse_broken_functions(self, available: Any) -> None:
        """Probe any function of the user's, before a solve spends time on it."""

    @abc.abstractmethod
    def probabilities(self, delta: Goods, available: Available) -> Goods:
        """Choice probabilities that sum to one. `delta` is finite, also where not available."""

    def market_shares(self, delta: Goods, available: Available) -> Goods:
        """As `probabilities`, with good 0 taking whatever weight the consumers leave."""
        return self.in_the_market(self.probabilities(delta, available))

    def in_the_market(self, shares: Goods) -> Goods:
        mass = self.mass()
        return (
            shares if mass is None else mass * shares + (jnp.arange(len(shares)) == 0) * (1 - mass)
        )

    @property
    def name(self) -> str:
        """What summaries and errors call this map."""
        return type(self).__name__

    def mass(self) -> Float[Array, ""] | None:
        """The total weight of the consumers, if it can differ from one."""
        return None

    def logit_choices(self, delta: Goods, available: Available) -> tuple[Choices, Consumers] | None:
        """For a mixture of logits in delta, each consumer's probabilities and weight."""
        return None

    @property
    def runs_along_consumers(self) -> bool:
        """Whether it computes those as goods × consumers."""
        return False

    def logit_utilities(self, delta: Goods) -> tuple[Choices, Consumers] | None:
        """If each consumer chooses by a plain logit: its utilities, and her weight as given."""
        return None

    def by_consumer(self, delta: Goods, available: Available) -> tuple[Choices, Consumers]:
        """Probabilities given each taste that a person keeps, and the tastes' fractions."""
        if (found := self.logit_utilities(delta)) is None:
            return self.probabilities(delta, available)[None], jnp.ones(1, delta.dtype)
        return logit(found[0], available)[0], found[1] / found[1].sum()

    def kept_tastes(self) -> Float[Array, "I K"] | None:
        """Those tastes, if the map knows them."""
        return None

    def mean_utilities(self, delta: Goods) -> Goods | None:
        """Over the consumers, up to a constant, if they are known."""
        return None

    def gives_slopes(self, size: int) -> bool:
        """Whether `with_slopes` is the way to the Jacobian, for so many goods."""
        return False

    def with_slopes(self, delta: Goods, available: Available) -> tuple[Goods, Slopes]:
        """`probabilities` and their Jacobian, for much less than a pass for each good."""
        raise NotImplementedError

    def with_quick_slopes(self, delta: Goods, available: Available) -> tuple[Goods, AnySlopes]:
        """Likewise, with slopes that need only be right to a few digits, for a solver's step."""
        return self.with_slopes(delta, available)

    def with_fixed_slopes(self, delta: Goods, available: Available) -> tuple[Goods, AnySlopes]:
        """Likewise at a solution, with exact slopes whose own derivatives will not be taken."""
        return self.with_slopes(delta, available)

    def with_one_rule(self) -> Self:
        """If it chooses between rules as it runs, the map that always takes the general one."""
        return self

    def cheapened(self, target: Goods) -> Self | None:
        """A shorter program for solving for these shares, which gives NaN where it will not do."""
        return None

    @property
    def has_rough_slopes(self) -> bool:
        """Whether they are an integral of their own, with an integration error of their own."""
        return False

    @property
    def is_long(self) -> bool:
        """Whether it compiles so slowly that a fit should spare the compiler where it can."""
        return False

    def rises(self, delta: Goods, wanted: Goods, available: Available) -> Goods:
        """For each good, a rise in its delta alone that would win it about the `wanted` share."""
        raise NotImplementedError

    @property
    def has_inverse(self) -> bool:
        return False

    def inverse(self, target: Goods, delta: Goods, available: Available) -> Goods:
        """If so, a direct way to the solution that keeps the first available entry of `delta`."""
        raise NotImplementedError

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers] | None:
        """Each consumer's expected best utility and weight, if these are known."""
        return None

    def some_utilities(self, delta: Goods) -> Choices | None:
        """A few consumers' utilities, which show how much a parameter does before any cancels."""
        return None

    def tastes(self) -> Choices | None:
        """The consumers' own additive utilities `mu`, if the map has them."""
        return None

    @property
    def is_smooth(self) -> bool:
        """Whether every good has a positive share at every delta."""
        return False

    def start(self, log_shares: Goods, available: Available) -> Goods:
        return jnp.zeros_like(log_shares)

    @property
    def nodes_per_good(self) -> int:
        """Roughly the numbers that it holds at once for each good."""
        return 1

    def checked(self, size: int) -> Self:
        """This map, ready for a market of `size` goods."""
        return self

    @property
    def own_rule(self) -> str | None:
        """The rule by which the map integrates, in words, if its error could matter to a fit."""
        return None

    def refined(self) -> Self:
        """This map with its own rule twice as fine."""
        return self

    def in_range(self, available: Available) -> Bool[Array, ""]:
        """Whether the parameters define a demand system. `faults` says what is wrong if not."""
        return jnp.array(True)

    def faults(self, available: np.ndarray) -> list[str]:
        return []

    def faults_at(self, delta: np.ndarray, available: np.ndarray) -> list[str]:
        """Why the shares are NaN at this delta, if they are and the map can tell."""
        return []

    @property
    def has_kinks(self) -> bool:
        """Whether its slopes are sums over nodes of terms that jump."""
        return False

    @property
    def may_lack_nodes(self) -> bool:
        """Whether a small share can be won at only a few nodes of the map's own rule."""
        return False

    def support(self, delta: Goods, available: Available) -> Goods:
        """If so, the number of nodes on which each share effectively rests."""
        raise NotImplementedError


FEWEST_NODES = 2.0


def too_few_nodes(goods: str) -> str:
    return (
        f"The nodes are too few for the smallest shares: each of {goods} is won at about one "
        "node, so its delta is a matter of chance. Pass a finer rule, such as "
        "rule=eq.Sobol(32768), or pool the smallest goods."
    )


def logit(utilities: Choices, available: Available) -> tuple[Choices, Consumers]:
    """Each consumer's choice probabilities, and her expected best utility."""
    odds, top = logit_odds(utilities, available)
    return odds * (1 / odds.sum(1))[:, None], top + jnp.log(odds.sum(1))


def logit_odds(utilities: Choices, available: Available) -> tuple[Choices, Consumers]:
    utilities = jnp.where(available, utilities, -jnp.inf)
    top = quick_max(utilities, 1)
    return bulk_exp(utilities - top[:, None], _WORTH_A_SERIES), top


def odds_by_good(utilities: Float[Array, "J I"], available: Available) -> tuple[Array, Consumers]:
    """Each consumer's odds, and one over their sum. Rows of consumers vectorise well."""
    utilities = jnp.where(available[:, None], utilities, -jnp.inf)
    odds = bulk_exp(utilities - column_maxima(utilities))
    return odds, 1 / (ones_like(1.0 + available).astype(odds.dtype) @ odds)


@compiled("the shares")
def _compiled_shares(demand: DemandMap, delta: Goods, available: Available) -> Goods:
    shares = demand.market_shares(jnp.where(available, delta, 0), available)
    return shares * jnp.where(demand.in_range(available), 1, jnp.nan)


def in_pieces(term: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """The sum of `term` over pieces of about `size` rows. The last of `rows` is their weights.

    Derivatives compute each piece again, so that their memory is that of one piece too.
    """
    *others, weights = rows
    pieces = -(-len(weights) // max(size, 1))
    if pieces == 1:
        return term(rows)
    extra = -len(weights) % pieces
    others = jax.tree.map(lambda own: repeat_last(own, len(weights) + extra), others)
    padded = *others, jnp.pad(weights, (0, extra))
    stacked = jax.tree.map(
        lambda own: own.reshape(pieces, len(own) // pieces, *own.shape[1:]), padded
    )
    term = jax.checkpoint(term, prevent_cse=False)
    shapes = jax.eval_shape(term, jax.tree.map(lambda own: own[0], stacked))

    def add(total: Any, piece: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, term(piece)), None

    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), stacked)[0]


def normalized(shares: Goods, slopes: Slopes) -> tuple[Goods, Slopes]:
    """Both, once the shares are divided by their sum."""
    total = shares.sum()
    return shares / total, (slopes - shares[:, None] * slopes.sum(0) / total) / total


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


def as_weights(weights: Any, count: int) -> Any:
    """Consumers' weights, used as given; equal by default."""
    if weights is None:
        return np.full(count, 1 / count, jax.dtypes.canonicalize_dtype(float))
    weights = as_array(weights, "weights")
    if weights.shape != (count,):
        raise InputError(
            f"weights must have one entry for each of {count} consumers, but its shape is "
            f"{weights.shape}. Consumers go in rows, and goods in columns."
        )
    return weights


_MOST_WEIGHT = 1.5  # importance weights exceed one by a little; counts do so by a lot


def total_weight(weights: Consumers) -> Float[Array, ""]:
    total = weights.sum()
    # Rounding in a sum that is meant to be one must not leak into a tiny outside share.
    rounding = jnp.abs(total - 1) < 1e-9 + 100 * jnp.finfo(total.dtype).eps
    return total - jax.lax.stop_gradient(jnp.where(rounding, total - 1, 0))


def weights_in_range(weights: Any) -> Any:
    return (weights.sum() > 0) & (weights.sum() <= _MOST_WEIGHT)


def weight_faults(weights: np.ndarray) -> list[str]:
    if weights_in_range(weights):
        return []
    return [f"The consumers' weights sum to {weights.sum():g}. Divide them by their sum."]


def nonfinite_faults(name: str, by_good: np.ndarray, available: np.ndarray) -> list[str]:
    """`by_good` has the goods along its first axis."""
    finite = np.isfinite(by_good).reshape(len(available), -1).all(1)
    if (bad := np.flatnonzero(available & ~finite)).size:
        return [f"{name} is NaN or infinite for goods {listing(bad)}. Give finite values."]
    return []


def tie_faults(tied: Any, remedy: str) -> list[str]:
    """`tied` lists the pairs of goods that consumers cannot tell apart."""
    pairs = [f"{j} and {k}" for j, k in tied]
    if not pairs:
        return []
    return [
        f"Goods {listing(pairs)} are tied: all consumers rank them alike, so their shares jump "
        f"and cannot be inverted. Merge them into one good, or {remedy}."
    ]


def distinct_pairs(available: Available) -> Bool[Array, "J J"]:
    return available[:, None] & available & ~jnp.eye(len(available), dtype=bool)
