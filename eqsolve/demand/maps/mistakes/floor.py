"""What is impossible when mistakes put a floor under every share."""

import numpy as np

from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import DemandMap, in_whole_market
from eqsolve.demand.maps.mistakes.mixture import WithMistakes
from eqsolve.runtime.errors import InputError, NoEquilibriumError, listing


def refuse_shares_below_floor(demand: DemandMap, shares: np.ndarray, available: np.ndarray) -> None:
    """Raise an error if some share is no more than what its good gets by mistake."""
    if (floor := optional.floor(demand, available)) is None:  # type: ignore[arg-type]
        return
    least = np.asarray(in_whole_market(floor, demand.mass()))
    # The solver tests the same inequality in another form, so a share at the floor needs slack.
    is_low = shares <= least * (1 + 100 * np.finfo(least.dtype).eps)
    if (low := np.flatnonzero(available & is_low)).size:
        worst = low[np.argmin(shares[low] / least[low])]
        raise NoEquilibriumError(
            f"No delta gives the shares of goods {listing(low)}, since mistakes alone give them at "
            f"least as much: {least[worst]:.4g} against a share of {shares[worst]:.4g}, at worst. "
            "Lower the chance of a mistake, or fit with xi=False, which inverts nothing."
        )


def refuse_price_setting(demand: DemandMap) -> None:
    """Raise an error if firms that face this demand have no best price."""
    if isinstance(demand, WithMistakes):
        raise InputError(
            "With mistakes there is no Bertrand equilibrium: each good is bought by mistake at any "
            "price, so profit grows without bound as the price rises. No cost makes the observed "
            "prices optimal either. Use predict at prices that you choose, or a model without "
            "eq.with_mistakes."
        )
