"""A fit's rules of integration: how to refine them, and how to report their error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.building import is_custom
from eqsolve.demand.inputs.layout import Key
from eqsolve.demand.integration import Integration
from eqsolve.demand.maps.base import DemandMap
from eqsolve.demand.maps.population import keeps_tastes
from eqsolve.demand.maps.quadrature import Rule
from eqsolve.estimation.study import IntegrationError

# A shift of this many standard errors takes a 95% interval's coverage down to 94.5%.
_MATTERS = 0.2
# A panel's default is refined until the shift is below these. A grid's error falls so quickly
# that a far smaller one costs little.
_AIM_OF_DRAWS, _AIM_OF_A_GRID = 0.1, 0.01
# No default grows beyond these: nodes for each person, and utilities in one pass over the data.
_MOST_NODES, _MOST_UTILITIES = 16_384, 1e8


class Rules(NamedTuple):
    """The integrals of a model: over the nodes that `build` reads, and inside its demand map."""

    specification: Specification
    keys: Sequence[Key]
    demand: DemandMap
    goods: int

    @property
    def by_dimension(self) -> dict[int, Rule]:
        """The rule behind `market.nodes(d)`, for each number of dimensions d that is read."""
        if self.specification.data.agents is not None:
            return {}
        read = sorted({name for source, name in self.keys if source in ("nodes", "shifts")})
        return {count: self.specification.integration.rule(count) for count in read if count}

    @property
    def uses_agents(self) -> bool:
        has_agents = self.specification.data.agents is not None
        return has_agents and any(source in ("agents", "nodes") for source, _ in self.keys)

    def finer(self) -> Integration | None:
        """The rules with about twice the nodes, or None if there is no rule to refine."""
        rules = {count: rule.multiplied(2, count) for count, rule in self.by_dimension.items()}
        refines_maps = self.demand.own_rule is not None
        if not (rules or refines_maps):
            return None
        return self.specification.integration.with_rules(rules, refines_maps)

    def refined(self, error: IntegrationError, observations: np.ndarray) -> Integration | None:
        """The rules with four times the nodes, or None if the fit should keep the ones that it has.

        Only a panel's default rule is refined, and only if its `error` is too large.
        """
        integration, rules = self.specification.integration, self.by_dimension
        if integration.given or not (integration.is_panel and rules) or self.demand.own_rule:
            return None
        is_drawn = any(rule.is_personal for rule in rules.values())
        if not np.any(
            _severity(error, observations) > (_AIM_OF_DRAWS if is_drawn else _AIM_OF_A_GRID)
        ):
            return None
        rules = {count: rule.multiplied(4, count) for count, rule in rules.items()}
        nodes = max(rule.count(count) for count, rule in rules.items())
        if nodes > _MOST_NODES or nodes * self.goods * observations.max() > _MOST_UTILITIES:
            return None
        return integration.with_rules(rules)

    def facts(self, error: IntegrationError | str | None, labels: Sequence[str]) -> dict[str, str]:
        """The summary's line on integration, if the model integrates anything.

        If `error` is a text, it says why the rule could not be checked.
        """
        used = [rule.in_words(count) for count, rule in self.by_dimension.items()]
        used += [self.demand.own_rule] if self.demand.own_rule else []
        parts = [" and ".join(used)] if used else []
        if used and isinstance(error, IntegrationError):
            parts.append(f"a finer rule {_in_words(error, 0, labels)}")
        elif used and error is not None:
            parts.append(f"not checked ({error})")
        if self.uses_agents:
            parts.append("the agents, whose error is not checked")
        elif not self.by_dimension and self._has_own_consumers:
            parts.append("the consumers that build lists, whose error is not checked")
        return {"Integration": "; ".join(parts)} if parts else {}

    @property
    def _has_own_consumers(self) -> bool:
        is_own = is_custom(self.specification) and self.specification.tastes.signature is None
        return is_own and keeps_tastes(self.demand, self.goods)

    def doubts(
        self, error: IntegrationError, observations: np.ndarray, labels: Sequence[str]
    ) -> list[str]:
        """A warning, if a finer rule would change some group's results enough to matter."""
        sizes = np.nan_to_num(_severity(error, observations), nan=np.inf)
        if not (coarse := sizes > _MATTERS).any():
            return []
        where = f" in {coarse.sum():,} of {len(coarse):,} fits. At worst," * (len(coarse) > 1)
        effect = _in_words(error, int(sizes.argmax()), labels)
        return [
            f"The rule of integration is too coarse{where or ':'} one with about twice the nodes "
            f"{effect}. {self._remedy()}"
        ]

    def _remedy(self) -> str:
        integration, remedies = self.specification.integration, []
        for count, rule in self.by_dimension.items():
            if integration.is_panel and integration.given and not rule.is_personal:
                remedies.append("leave the rule out of DemandData, for one that suits a panel")
            else:
                better = rule.suggested(
                    count, by_person=self.specification.data.choices is not None
                )
                remedies.append(f"pass agents=eq.{better} or more to DemandData")
        if self.demand.own_rule:
            remedies.append("give the demand map a finer rule= or more panels=")
        return f"To mend it, {', and '.join(dict.fromkeys(remedies))}."


def _severity(error: IntegrationError, observations: np.ndarray) -> np.ndarray:
    """By group, how much the error of integration matters, on the scale of standard errors.

    It is the largest of three measures of what a finer rule changes. The first is the largest shift
    in an estimate.

    The second is 4 |Δ log-likelihood| / √N, since the log-likelihood varies between samples by
    about √N. It is needed because a coarse rule can make a false peak, near which the shift is
    small.

    The third is 1.5 times the relative change in the log-likelihood's curvature. Standard errors
    that are off by a tenth cost a 95% interval more coverage than a shift of 0.2 does.
    """
    in_likelihood = 4 * np.abs(error.log_likelihood) / np.sqrt(observations)
    shifts = np.abs(error.shifts).max(1, initial=0)
    return np.max([shifts, in_likelihood, 1.5 * error.curvature], 0)


def _in_words(error: IntegrationError, group: int, labels: Sequence[str]) -> str:
    """What a finer rule changes in one group, as the end of a sentence."""
    shifts, gain = np.abs(error.shifts[group]), abs(error.log_likelihood[group])
    if not np.isfinite([*shifts, gain]).all():
        return "gives no finite objective at the estimate"
    effect = "moves no estimate by 0.01 standard errors"
    if shifts.max(initial=0) >= 0.01:
        effect = f"moves {labels[shifts.argmax()]} by {shifts.max():.2f} standard errors"
    curvature = error.curvature[group]
    effect += f", the log-likelihood by {gain:.1f}" * bool(gain >= 0.05)
    return effect + f", the standard errors by up to {curvature:.0%}" * bool(curvature >= 0.01)
