"""One trial's design: its data in the reference's plain form, and as a user might hold them."""

import dataclasses
import functools

import numpy as np
import pandas as pd

import eqsolve as eq
from tests.trials.common import describe
from tests.trials.matching.equilibrium import Economy, Model, absorbed_basis
from tests.trials.matching.estimation import Estimator
from tests.trials.matching.menu import MENU

# Each list is in the order into which eqsolve should sort it.
IDS = {
    "numbers": [0, 1, 2, 3],
    "text": ["m1", "m10", "m2", "z"],
    "ordered": ["small", "medium", "large", "huge"],
    "sparse": [-7, 3, 1000, 10**9],
    "dates": list(pd.date_range("2001-01-01", periods=4, freq="YS")),
}
NAMES = {"market": "year", "x": "origin", "y": "partner"}
CLUSTERS = [["pair"], ["group"], ["pair", "group"], ["of_x", "of_y"]]
ADDED = 'added by absent="zero"'


def pick(rng, options):
    return options[rng.integers(len(options))]


class Design:
    """Data are drawn again until the reference finds a well-determined estimate in them."""

    def __init__(self, rng):
        self.rng = rng
        self.item = item = pick(rng, [own for own in MENU for _ in range(own.share)])
        self.singles = item.reference.get("singles", False)
        self.transfer_is = item.reference.get("transfer_is")
        self.absorb = list(pick(rng, item.absorb))
        self.estimator_name = pick(rng, item.estimators)
        further = ["cells"] * (not item.couples) + ["model"] * ("model errors" in item.costly)
        self.se = pick(rng, ["robust", "cluster", *further])
        self.se = "model" if self.estimator_name == "MinimumDistance" else self.se
        self.clusters = pick(rng, CLUSTERS[: 3 if item.couples else 4]) * (self.se == "cluster")
        self.is_of_flows = self.se in ("cells", "cluster") and not item.couples
        self.is_weighted = bool(item.couples) and rng.random() < 0.6
        self.rule = self.drawn_rule()
        self.ids = {
            "market": pick(rng, list(IDS)),
            "x": pick(rng, list(IDS)[: 3 if item.indexes_by_type else 4]),
            "y": pick(rng, list(IDS)[:4]),
        }
        self.has_market = item.shape[0] > 1 or rng.random() < 0.5
        for _ in range(20):
            self._draw()
            try:
                self._estimate()
                break
            except np.linalg.LinAlgError:
                continue
        else:
            raise AssertionError(f"The reference could fit no sample of {item.name}.")
        describe(
            model=item.name,
            **{
                name: getattr(self, name) for name in ("estimator_name", "se", "clusters", "absorb")
            },
            **{name: getattr(self, name) for name in ("rule", "ids", "edits", "is_weighted")},
        )

    def drawn_rule(self):
        if self.singles:
            return "Balanced", 0.0
        pinned = (int(pick(self.rng, [0, 1, -1])),) * (self.item.rule == "Pin")
        return self.item.rule, round(self.rng.uniform(-0.3, 0.3), 2), *pinned

    def normalization(self, rule):
        return eq.Pin(rule[2], rule[1]) if rule[0] == "Pin" else getattr(eq, rule[0])(rule[1])

    def _draw_universe(self):
        """Every cell that the trial may use, in the fit or in new data, with its true mass."""
        rng, (markets, rows, columns) = self.rng, self.item.shape
        grid = np.indices((markets, rows + self.singles, columns + self.singles)).reshape(3, -1)
        market, x, y = grid - np.array([[0], [self.singles], [self.singles]])
        cells = pd.DataFrame({"market": market, "x": x, "y": y, "of_x": x, "of_y": y})
        cells["pair"] = 5 * x + y + 6
        for name, scale in ("u", 1), ("v", 1), ("exposure", 0.3):
            by_pair = rng.normal(size=30)[cells["pair"]]
            cells[name] = scale * (by_pair if "unlisted" in self.edits else rng.normal(size=len(x)))
        for name, own in ("s", x), ("t", y):
            cells[name] = (np.linspace(-1, 1, own.max() + 1) + rng.normal(0, 0.15, own.max() + 1))[
                own
            ]
        cells["regime"] = rng.permutation(len(x)) % 3
        cells["group"] = (
            cells["pair"] % 7 if "unlisted" in self.edits else rng.permutation(len(x)) % 7
        )
        cells["count"] = 60 * np.exp(rng.normal(0, 0.5, len(x)))
        return cells[(x >= 0) | (y >= 0)].reset_index(drop=True)

    def _draw(self):
        rng, item = self.rng, self.item
        several, is_cells = item.shape[0] > 1, not item.couples
        is_plain = is_cells and not self.singles
        in_one_market = ["missing type"] * several + ["one type"] * (several and is_plain)
        in_one_market += ["empty type"] * (several and is_cells and item.rule != "Pin")
        of_one_cell = ["zero", "impossible"] * is_cells
        of_one_cell += ["unlisted"] * (several and is_plain and not self.absorb)
        self.edits = [pick(rng, [None, *in_one_market]), pick(rng, [None, *of_one_cell])]
        self.universe = universe = self._draw_universe()

        # The first market keeps all its types, so that the padded shape is always the same.
        last = universe["market"] == item.shape[0] - 1
        side = "y" if item.shape[1] == 1 else pick(rng, "xy")
        of_type = last & (universe[side] == rng.integers(universe[side].max() + 1))
        others = last & ~of_type
        cells = universe[
            ~{"missing type": of_type, "one type": others}.get(self.edits[0], last & False)
        ]
        chosen = rng.choice(cells.query("market == 0 and x >= 0 and y >= 0").index)
        if self.edits[1] == "unlisted":  # another market must show the cell's covariates
            chosen = rng.choice(cells.query("market == 1").index)
        cells = cells.drop([chosen] * (self.edits[1] == "impossible"))

        self.model = Model(tuple(item.truth), item.utilities, rule=self.rule, **item.reference)
        truth = Economy(self.model, cells).solve(np.array([list(item.truth.values())]))
        if self.edits[1] in ("zero", "unlisted"):
            truth["matches"][0, cells.index == chosen] = 0
        if self.edits[0] == "empty type":
            truth["matches"][0, of_type[cells.index]] = 0
        self.unlisted = (cells.index == chosen) & (self.edits[1] == "unlisted")
        self._sample(cells.reset_index(drop=True), {name: own[0] for name, own in truth.items()})

    def _sample(self, cells, truth):
        rng, item, masses = self.rng, self.item, truth["matches"]
        if item.couples:
            markets = [np.flatnonzero(cells["market"] == own) for own in range(item.shape[0])]
            cell = np.concatenate(
                [
                    rng.choice(own, item.couples, p=masses[own] / masses[own].sum())
                    for own in markets
                ]
            )
            raw = rng.uniform(100, 300, len(cell)) if self.is_weighted else np.ones(len(cell))
            weights = raw / raw.mean()
        else:
            cell = np.arange(len(cells))
            raw = weights = rng.poisson(masses) + (masses > 0)
            if self.is_of_flows and not (self.singles or self.transfer_is or item.rule == "Mean"):
                raw = weights = weights * 10 ** rng.uniform(-6, 6)
        wages = np.full(len(cell), np.nan)
        if self.transfer_is:
            seen = (weights > 0) & (rng.random(len(cell)) < 0.9)
            noise = rng.normal(0, item.truth["transfer:sd"], len(cell))
            wages[seen] = (truth[self.transfer_is][cell] + noise)[seen]
        self.cells = cells.assign(count=np.bincount(cell, weights, len(cells)))
        rows = cells.iloc[cell].reset_index(drop=True)
        rows = rows.assign(group=rng.integers(20, size=len(rows))) if item.couples else rows
        self.rows = rows.assign(cell=cell, weight=weights, count=raw, wage=wages)

    def _estimate(self):
        item, self.labels = self.item, list(self.item.truth)
        start, self.levels, self.basis = list(item.truth.values()), [], np.zeros((0, 0))
        if self.absorb:
            self.levels, self.basis = absorbed_basis(self.cells, self.absorb)
            extra = [f"absorbed {k}" for k in range(self.basis.shape[1])]

            def utilities(params, column):
                dummies = np.array([column(way) == level for way, level in self.levels])
                effects = sum(params[k] * (own @ dummies) for k, own in zip(extra, self.basis.T))
                return tuple(own + effects / 2 for own in item.utilities(params, column))

            self.model = dataclasses.replace(
                self.model, labels=(*self.labels, *extra), utilities=utilities
            )
            start += [0.0] * len(extra)
        self.economy = Economy(self.model, self.cells)
        self.reference = Estimator(self.estimator_name, self.economy, self.rows, bool(item.couples))
        self.estimate, self.hessian = self.reference.minimum(np.array(start))
        # An empty cell that the effects fit all but perfectly has no estimate.
        expected = self.economy.solve(self.estimate[None])["matches"][0][self.economy.is_open]
        scales = [own for k, own in zip(self.labels, self.estimate) if k.startswith("scale")]
        if expected.min() < 1e-5 * expected.mean() or min(scales, default=1) < 0.1:
            raise np.linalg.LinAlgError("The estimate is at the edge of the model.")
        reported = np.arange(len(self.labels))
        self.cov, self.is_repaired = self.reference.covariance(
            self.estimate, self.hessian, self.se, self.clusters, reported
        )

    @functools.cached_property
    def joint_cov(self):
        """Of the estimates, absorbed effects included, and then of the cells' counts."""
        cov = self.reference.joint_covariance(self.estimate, self.hessian, self.se, self.clusters)
        cov[: len(self.cov), : len(self.cov)] = self.cov
        return cov

    def label(self, role, code):
        """The user's id of a market or a type, or None for a single's partner."""
        return None if code < 0 else IDS[self.ids[role]][code]

    def type_label(self, side, code):
        if not self.item.couples:
            return self.label(side, code)
        trait = self.universe.loc[self.universe[side] == code, "s" if side == "x" else "t"]
        return self.label(side, code), trait.iloc[0]

    def table(self, rows):
        """As the user holds these rows, in some order and with some index; and that order."""
        rng = self.rng
        order = rng.permutation(len(rows)) if rng.random() < 0.7 else np.arange(len(rows))
        table = rows.drop(columns=["cell", "weight"], errors="ignore").iloc[order]
        for role, name in NAMES.items():
            ids = [self.label(role, code) for code in table.pop(role)]
            if self.ids[role] == "ordered":
                ids = pd.Categorical(ids, IDS["ordered"], ordered=True)
            table[name] = ids
        if not self.item.couples:
            table.loc[table[["origin", "partner"]].isna().any(axis=1), ["u", "v"]] = np.nan
        indexes = [table.index, range(len(rows)), [f"r{k}" for k in order], order // 2]
        table = table.set_axis(pick(rng, indexes))
        return (table if self.has_market else table.drop(columns="year")), order

    def data(self, table, **changes):
        options = {"market": "year" if self.has_market else None, "cluster": self.clusters or None}
        if self.transfer_is:
            options |= {"transfer": "wage", "transfer_is": self.transfer_is}
        if self.item.couples:
            options |= {"weight": "count" if self.is_weighted else None}
            options |= {"shocks": "person" if self.model.by_person else "type"}
            sides = ["origin", "s"], ["partner", "t"]
            return eq.MatchingData.from_couples(table, *sides, **options | changes)
        absent = {"impossible": "impossible", "unlisted": "zero"}.get(self.edits[1])
        options |= {"absent": absent, "singles": self.singles}
        return eq.MatchingData(table, "origin", "partner", "count", **options | changes)

    def eqsolve_model(self):
        options = {} if self.singles else {"normalization": self.normalization(self.rule)}
        return self.item.make(**options, **({"absorb": self.absorb} if self.absorb else {}))

    def estimator(self):
        if self.estimator_name == "MinimumDistance":
            return eq.MinimumDistance()
        return getattr(eq, self.estimator_name)(se=self.se)
