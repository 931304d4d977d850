"""The checks of people's own ratios, and of probabilities given their past choices."""

import numpy as np

from tests.trials import common
from tests.trials.common import agree, refused, same
from tests.trials.demand import changes
from tests.trials.demand import reference_people as people
from tests.trials.demand.menu import pick

CHECKS, checking = common.registry()


@checking("willingness_to_pay", "probabilities")
def peoples_own(t):
    if t.rng.random() < 0.3:
        own_ratios(t)
    if t.family.people and t.rng.random() < 0.5:
        conditional_probabilities(t)


def own_ratios(t):
    name, level = "time" if t.family.people else "x", pick(t.rng, [0.13, 0.47, 0.81])
    interval = pick(t.rng, [0.9, 0.95])
    allowed = ["jumps from one class", "utility rises with"] * (t.d.family == "classes")
    allowed += ["taken as the whole population"] * (t.d.rule in ("agents", "own draws"))
    with common.only_warnings(*allowed, *t.doubts) as caught:
        table = t.fit.willingness_to_pay(name, quantiles=[level], interval=interval).loc[name]
    same("willingness_to_pay", table.index[:2], ["mean", f"{round(100 * level)}%"])
    is_listed = any("whole population" in str(own.message) for own in caught)
    is_listed = is_listed or not people.depends_on_the_node(t.sample, t.params, name)
    summary = people.listed_summary if is_listed else people.normal_summary
    found = summary(t.sample, t.params, name, level)
    agree("willingness_to_pay own ratios", table["estimate"][:2], found, 1e-7, 1e-9)
    # The error of a long list's quantile is that of a smoothed one, which has a test of its own.
    is_long = len(np.unique(people.own_ratios(t.sample, t.params, name)[0].round(9))) > 20
    rows = slice(1 if is_listed and is_long else 2)

    def wanted(params):
        return summary(t.sample, params, name, level)[rows]

    t.compare("willingness_to_pay own ratios", table[rows], "estimate", wanted, interval)


def conditional_probabilities(t):
    if not (t.model.random or t.model.own):
        with refused("probabilities", "no tastes of her own"):
            t.fit.probabilities(conditional=True)
        return
    change, level = changes.draw_change(t, of_choices=True), t.level()
    available = change.world.open[change.choice_rows]
    rows = tuple(own[available] for own in change.choice_rows)

    def call(statistic=None):
        asked = {"conditional": True, "interval": level, "statistic": statistic}
        return t.fit.probabilities(change.given, **asked)

    def chances(params):
        return people.conditional_probabilities(t.sample, params, change.world)[rows]

    table = call()
    same("probabilities", table.index, change.choice_index[available])
    name = "probabilities given past choices"
    t.compare(name, table, "probability", chances, level, "", change.world, call)
