"""Distributions of random coefficients: normal or lognormal, and latent classes."""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.demand.design import Loading
from eqsolve.demand.families.starts import Named, all_free, is_named, matrix_start, sigma_start
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.inputs.view import MarketView, read_key
from eqsolve.demand.maps.base import Consumers
from eqsolve.runtime.errors import InputError, listing, raise_problems, suggestion
from eqsolve.tables.formulas.design import Design

# With a second axis of goods if demographics vary by product.
Drawn = tuple[Float[Array, "I ... K"], Consumers]


class Draw(NamedTuple):
    """A distribution, given the data."""

    starts: dict[str, Named]
    function: Callable[[Any, MarketView], Drawn]
    signature: Hashable  # of all that the function closes over
    cautions: Sequence[str] = ()
    classes: Sequence[str] = ()
    loadings: Mapping[str, Loading] | None = None


@dataclasses.dataclass(frozen=True)
class Coefficients(abc.ABC):
    random: str

    @property
    def demographic_formula(self) -> str | None:
        return None

    @abc.abstractmethod
    def on(self, designs: Mapping[str, Design], data: Purchases) -> Draw: ...


def _spreads(design: Design) -> np.ndarray:
    spreads = design.values.std(0)
    return np.where(spreads > 0, spreads, 1)


def _refuse_second_mean(terms: Sequence[str], designs: Mapping[str, Design], why: str) -> None:
    raise_problems(
        [
            f"{listing(twice)} is in the {name} formula too, but {why}. Leave it out there."
            for name in ("mean", "individual")
            if name in designs and (twice := [t for t in terms if t in designs[name].names])
        ]
    )


@dataclasses.dataclass(frozen=True)
class Normal(Coefficients):
    sigma: Any
    demographics: str | None = None
    pi: Any = None
    lognormal: Any = ()

    @property
    def demographic_formula(self) -> str | None:
        return self.demographics

    def _cautions(self, designs: Mapping[str, Design]) -> list[str]:
        starts = {"random": (self.sigma, self.pi), "demographics": (self.pi,)}
        return [
            f"The terms of {name}= are sorted by degree, so sigma and pi follow the order "
            f"{listing(designs[name].names, 20)}, and not the one written. Write them in that "
            'order, or give the starts by name, as in pi={"prices": {"income": 5.0}}.'
            for name, given in starts.items()
            if name in designs and designs[name].formula.is_reordered
            if any(own is not None and not is_named(own, designs["random"].names) for own in given)
        ]

    def _signs(self, terms: list[str]) -> np.ndarray:
        """Of the lognormal coefficients, and 0 for the others."""
        given = [self.lognormal] if isinstance(self.lognormal, str) else self.lognormal
        signs = dict(given) if isinstance(given, Mapping) else dict.fromkeys(given, 1)
        for term, sign in signs.items():
            if term not in terms:
                raise InputError(
                    f"lognormal names {term!r}, which is no term. {suggestion(term, terms)}"
                )
            if sign not in (1, -1):
                raise InputError('lognormal gives each sign as 1 or -1, as in {"prices": -1}.')
        return np.array([signs.get(term, 0) for term in terms], float)

    def on(self, designs: Mapping[str, Design], data: Purchases) -> Draw:
        terms = designs["random"].names
        starts, signs = {"sigma": sigma_start(self.sigma, terms)}, self._signs(terms)
        if self.demographics is not None:
            starts["pi"] = matrix_start("pi", self.pi, terms, designs["demographics"].names)
        if signs.any():
            logged = np.flatnonzero(signs).tolist()
            _refuse_second_mean([terms[k] for k in logged], designs, "has a lognormal coefficient")
            start = np.where(signs != 0, -np.log(2 * _spreads(designs["random"])), 0)
            starts["mu"] = start, {f"mu:{terms[k]}": k for k in logged}
        # Nodes go to the columns of sigma that are not zero, unless there is one for every column.
        shocked = np.flatnonzero(starts["sigma"][0].any(0))
        if data.agents and len(data.agents.node_columns) == len(terms):
            shocked = np.arange(len(terms))

        def draw(theta: Any, market: MarketView) -> Drawn:
            nodes, weights = market.nodes(len(shocked))
            loadings = theta["sigma"][:, shocked]
            people = read_key(market, ("design", "demographics")) if "pi" in theta else None
            if people is None:
                tastes = nodes @ loadings.T
            elif people.ndim == 2:  # one product, whose tangents then lie in rows of consumers
                tastes = (jnp.hstack([loadings, theta["pi"]]) @ jnp.vstack([nodes.T, people.T])).T
            else:
                tastes = people @ theta["pi"].T + (nodes @ loadings.T)[:, None]
            if "mu" in theta:
                sizes = jnp.exp(jnp.where(signs != 0, tastes + theta["mu"], 0))
                tastes = jnp.where(signs != 0, signs.astype(sizes.dtype) * sizes, tastes)
            return tastes, weights

        signature = shocked.tobytes(), signs.tobytes()
        loadings = None if signs.any() else _loadings(starts, shocked.tolist())
        return Draw(starts, draw, signature, self._cautions(designs), loadings=loadings)


def _loadings(starts: Mapping[str, Named], shocked: list[int]) -> dict[str, Loading]:
    found = {}
    for name, (start, free) in starts.items():
        for label, position in free.items():
            term, column = divmod(position, start.shape[1])
            found[label] = (
                Loading(term, ("nodes", len(shocked)), shocked.index(column))
                if name == "sigma"
                else Loading(term, ("design", "demographics"), column)
            )
    return found


@dataclasses.dataclass(frozen=True)
class Classes(Coefficients):
    count: int

    def on(self, designs: Mapping[str, Design], data: Purchases) -> Draw:
        terms, names = designs["random"].names, [f"class{k + 1}" for k in range(self.count)]
        _refuse_second_mean(terms, designs, "each class has its own coefficient on it")
        # Classes that start alike would stay alike.
        apart = np.cos(
            np.outer(np.arange(self.count) + 0.5, np.ones(len(terms))) * np.pi / self.count
        )
        starts = {
            "classes": all_free(
                0.2 * apart / _spreads(designs["random"]),
                [f"{name}:{term}" for name in names for term in terms],
            ),
            "log_odds": all_free(np.zeros(self.count - 1), [f"log_odds:{n}" for n in names[1:]]),
        }

        def draw(theta: Any, market: MarketView) -> Drawn:
            return theta["classes"], jax.nn.softmax(jnp.append(0, theta["log_odds"]))

        return Draw(starts, draw, "classes", classes=names)
