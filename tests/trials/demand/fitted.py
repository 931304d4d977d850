"""One trial's data, its fit, and the reference's estimate."""

import functools

import numpy as np

import eqsolve as eq
from tests.trials import common
from tests.trials.demand import menu, tables, worlds
from tests.trials.demand import reference_estimates as est
from tests.trials.demand import reference_outputs as out


class Fitted:
    """Made with its data; `estimate` then fits them.

    Attributes:
        d: The design.
        sample: The data, as the reference takes them.
        rows, choice_rows: The market or occasion, and the slot, of each row of the user's tables.
        params: The library's estimates, at which the reference computes every output.
        wanted: The reference's own estimate.
        rtol: How closely outputs must agree.
    """

    def __init__(self, d, rng):
        self.d, self.rng, self.family = d, rng, menu.FAMILIES[d.family]
        self.names = tables.Names.draw(d, rng)
        self.truth, self.model = menu.truth_of(d, self.names), menu.reference_model(d, self.names)
        world = worlds.draw_world(d, self.model, rng)
        self.rows = tables.rows_of(world.present, d.shuffled, rng)
        pinned = tables.pinned_of(d, self.names, world, self.rows)
        self.sample = worlds.draw_sample(d, self.model, self.truth, world, pinned, rng)
        self.world = self.sample.world
        self.index = tables.index_of(d.index, self.rows)
        self.products = self.choices = None
        if self.family.products:
            self.products = self.products_frame(self.world, self.rows).set_axis(self.index)
        if self.family.people:
            listed = tables.listed_choices(d, world)
            self.choice_rows = tables.rows_of(listed, d.shuffled, rng)
            self.choices = tables.choices_frame(
                d, self.names, self.world, self.choice_rows, self.sample.chosen
            )
        self.start = {label: 0.9 * value for label, value in self.truth.items()}
        self.held = {"sigma:x": 0.9} if d.fixed and "sigma:x" in self.truth else {}
        self.held |= {"sigma:comfort:time": 0.4} if d.fixed and not self.held else {}
        self.rtol = 2e-3 if d.rule == "default" else 1e-7

    def products_frame(self, world, rows, **more):
        sample = self.sample
        if not self.family.people:
            if self.family.xi:
                more["shares"] = np.where(self.world.present, sample.shares, 0.01)
            else:
                more |= {
                    "counts": sample.chosen,
                    "market_size": sample.size[:, None] + 0 * sample.chosen,
                }
            if self.d.se == "cluster":
                more["clustering_ids"] = tables.clusters_of(self.d, world)
        return tables.products_frame(self.d, self.names, world, rows, **more)

    def data(self):
        """The tables that the library was given are then overwritten, as a user might."""
        products, choices = (
            own if own is None else own.copy() for own in (self.products, self.choices)
        )
        data = eq.DemandData(
            products,
            tables.agents_of(self.d, self.names, self.world, self.rng),
            choices=choices,
            surveys=tables.survey_of(self.names, self.sample),
            **tables.data_options(self.d),
        )
        for frame, name in [(products, "x"), (choices, "time")]:
            if frame is not None:
                frame.loc[:, name] = 0.0
        return data

    @property
    def theta(self):
        """The labels that are searched over, rather than concentrated out."""
        priced = [k for k in self.truth if "prices" in k] if "cost:x" in self.truth else []
        linear = est.LINEAR if self.family.xi else ()
        return [k for k in self.truth if k in priced or k.split(":")[0] not in linear]

    def fit_with(self, held, starts=()):
        d = self.d
        model, tamper = menu.library_model(d, self.names, self.start)
        estimator = eq.MLE(se=d.se)
        if d.estimator == "GMM":
            estimator = eq.GMM(steps=d.steps, se=d.se, initial_update=bool(d.initial_update))
        needs_init = d.family in ("classes", "supply", "lognormal")
        init = {label: self.start[label] for label in self.theta} if needs_init else None
        bounds = {"rho": (None, 0.99)} if d.family == "negative nesting" else None
        method = getattr(eq, d.method)(bounds=bounds, fixed=held or None, starts=starts)
        return (
            eq.fit(model, self.data(), estimator=estimator, method=method, init=init),
            model,
            tamper,
        )

    def estimate(self):
        """Fit; perhaps save and load; and then change whatever the user could still reach."""
        d = self.d
        starts = [{label: 1.1 * self.truth[label] for label in self.theta}] * d.second_start
        self.fit, model, tamper = self.fit_with(self.held, starts)
        if d.loaded:
            shuffle = d.product_ids and d.owners == "firm_ids" and not self.family.people
            if shuffle:
                order = self.rng.permutation(len(self.products))
                self.products, self.index = self.products.iloc[order].copy(), self.index[order]
                self.rows = self.rows[0][order], self.rows[1][order]
            self.fit = common.saved_and_loaded(self.fit, model, self.data())
        tamper()
        labels = {*self.truth, *["xi:sd"] * (self.kind == "shares")}
        assert set(self.fit.params.index) == labels, (
            f"{list(self.fit.params.index)} is not {labels}"
        )
        self.params = self.fit.params.to_dict()
        self.wanted = self.reference(self.params, self.held)

    @property
    def kind(self):
        """Which estimator."""
        if self.family.people:
            return "constants" if self.family.xi else "choices"
        return "GMM" if self.d.estimator == "GMM" else "shares" if self.family.xi else "counts"

    @functools.cached_property
    def clusters(self):
        """Of the reference's rows, people or markets; None if the errors are not clustered."""
        if self.d.se != "cluster":
            return None
        codes, world = tables.clusters_of(self.d, self.world), self.world
        if self.family.people:
            return codes[np.unique(world.person, return_index=True)[1]]
        return codes[world.present] if self.kind == "GMM" else codes[:, 0]

    def reference(self, params, held):
        d, free = self.d, [label for label in params if label not in held]
        if self.kind == "GMM":
            start = {label: self.start[label] for label in self.theta} | held
            update_at = start if d.initial_update else None
            return est.gmm(self.sample, params | held, free, d.steps, self.clusters, update_at)
        likelihood = {
            "shares": est.share_likelihood,
            "counts": est.count_likelihood,
            "choices": est.choice_likelihood,
            "constants": est.constants_then_regression,
        }[self.kind]
        units = {"robust": np.unique(self.world.person), "cluster": self.clusters, "model": None}
        if self.kind == "choices" and d.sampling_weights:  # inverse information is then no variance
            units["model"] = units["robust"]
        if self.kind == "counts":  # each consumer is sampled
            units["robust"] = "consumers"
        return likelihood(self.sample, params | held, free, units[d.se])

    @functools.cached_property
    def estimated(self):
        """The labels and covariance of the free parameters, and of all else that was estimated."""
        markets = np.nonzero(self.world.present)[0]
        units = np.arange(len(markets)) if self.clusters is None else self.clusters
        if self.kind == "shares":
            units = markets if self.clusters is None else self.clusters[markets]
        return est.with_further_errors(self.sample, self.wanted, units)

    def errors(self, function, new):
        """Of a function of the parameters, which describes the world `new`."""
        labels, cov = self.estimated
        params = dict.fromkeys(labels, 0.0) | self.params

        def quality(*moved):
            found = out.new_quality(self.sample, est.moved(params, moved, [1]), new)
            return found[new.present]

        # Most absorbed effects move no product, and differences in them would only take time.
        kept = [
            k
            for k, label in enumerate(labels)
            if not label.startswith("level:") or np.abs(quality(label) - quality()).max() > 1e-9
        ]
        return out.errors(function, params, [labels[k] for k in kept], cov[np.ix_(kept, kept)])

    def compare(self, name, table, column, function, level=None, prefix="", new=None, again=None):
        """A column of a table with a function of the parameters, and likewise its interval.

        `again(statistic)` repeats the call with a statistic, whose columns follow the table's rows.
        """
        wanted = function(self.params)
        size, rtol = np.abs(wanted).max(), 0.05 if self.d.rule == "default" else 1e-3
        common.agree(name, table[column], wanted, self.rtol, self.rtol * size / 10 + 1e-9)
        if level is None:
            return
        weights = np.random.default_rng(0).uniform(-1, 2, len(wanted)) / len(wanted)

        def statistic(values):
            return weights @ (values + values**2 / (1 + size))

        def both(params):
            return np.append(values := function(params), statistic(values))

        *se, of_statistic = self.errors(both, new or self.world)
        atol = rtol * max(se) / 10 + 1e-7 * (1 + size)
        common.check_interval(name, table, table[column], np.array(se), level, rtol, atol, prefix)
        if again is not None and level == 0.9:
            found, name = again(lambda after: statistic(after[column])), f"{name} statistic"
            common.agree(
                name, found["estimate"], [statistic(wanted)], 0, 3 * self.rtol * size + 1e-9
            )
            se = np.array([of_statistic])
            common.check_interval(name, found, found["estimate"], se, level, rtol, atol)

    def level(self):
        """None, or the level of an interval."""
        return menu.pick(self.rng, [None, None, 0.9, 0.95])

    def expecting_warnings(self, *allowed, of_costs=True):
        """Where implied costs are used, a warning must come if the reference has negative ones."""
        negative = of_costs and (self.sample.costs(self.params)[self.world.present] < 0).any()
        return common.only_warnings(
            *allowed, *self.doubts, required=["costs are negative"] * bool(negative)
        )

    @property
    def doubts(self):
        """With no ids, an entrant that shares a trait with a good that left could be that good.

        Some designs fit an absorbed effect within one market or cluster. New data may change the
        column `tax`, which only some models read.
        """
        found = [] if self.d.product_ids else ["resemble fitted products that are missing"]
        if self.family.products and "tax" not in (self.d.price or ""):
            found.append("^Column 'tax' of the new products is not used")
        return found + ["fitted within one sampled unit"] * bool(
            self.d.absorb or not self.d.outside
        )

    @property
    def has_surplus(self):
        """Whether utility is linear in prices, with one slope for all of a consumer's goods."""
        d = self.d
        curved = self.family.own == "income" or (self.family.products and d.price == "log(prices)")
        return not curved and not (
            self.family.products and d.extra == "prices:x" and d.shape != "one good"
        )
