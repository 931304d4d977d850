"""The check of the compensating variation."""

import copy

import pandas as pd

from tests.trials import common
from tests.trials.demand import changes
from tests.trials.demand import reference_outputs as out
from tests.trials.demand import reference_variation as variation

CHECKS, checking = common.registry()
NAME = "compensating_variation"


@checking(NAME)
def compensating_variation(t):
    t = copy.copy(t)
    t.rng = t.rng.spawn(1)[0]  # so that the other checks draw what they would without this
    has_income = t.family.own == "income"
    if not has_income and t.rng.random() < 0.5:
        return
    change, level = changes.draw_change(t), t.level()
    if not t.has_surplus:
        with common.refused(NAME, "reads no column 'income'|No sum of money compensates"):
            t.fit.compensating_variation(change.given)
        if not has_income:
            return
    income, labels = None if has_income else "income", t.names.markets[change.markets]
    table = pd.DataFrame(t.fit.compensating_variation(change.given, income, level))
    common.same(NAME, sorted(table.index), sorted(labels))

    def wanted(params):
        if has_income:
            return variation.by_market(t.sample, params, change.world, t.world)[change.markets]
        after = out.consumer_surplus(t.sample, params, change.world, t.world)
        return (after - out.consumer_surplus(t.sample, params, t.world))[change.markets]

    def again(statistic):
        def in_order(after):
            return statistic({NAME: after[NAME][table.index.get_indexer(labels)]})

        return t.fit.compensating_variation(change.given, income, level, statistic=in_order)

    t.compare(NAME, table.loc[labels], NAME, wanted, level, "", change.world, again)
