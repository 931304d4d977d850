"""What is known of a model's parameters and of its products' qualities: from a fit, or given."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.base import DemandStudy, SpecifiedStudy, free_slopes
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.regression import Regression
from eqsolve.demand.inputs.given import changes_in
from eqsolve.demand.inputs.pairing import Pairing, shared_codes
from eqsolve.demand.inputs.products import Products
from eqsolve.demand.outputs.errors.levels import Levels, placed
from eqsolve.demand.outputs.errors.propagation import Errors, Local
from eqsolve.demand.outputs.errors.sources import Sources
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.estimate import Estimate
from eqsolve.runtime.errors import listing, warn
from eqsolve.tables.layout import gather


def by_row(blocks: Sequence[DemandBlock], by_block: Sequence[np.ndarray]) -> np.ndarray:
    """Values by good, in the order of the product rows."""
    values = np.zeros((len(blocks[0].layout.data.products.table), *by_block[0].shape[2:]))
    for block, own in zip(blocks, by_block):
        rows = block.layout.rows
        values[rows[rows >= 0]] = own[rows >= 0]
    return values


def xi_by_row(estimate: Estimate) -> np.ndarray:
    """Each product row's unobserved quality, net of absorbed effects; NaN if it has none."""
    study = estimate.study
    assert isinstance(study, DemandStudy)
    values = np.full(len(study.data.products.table), np.nan)
    values[study.regression.rows] = study.xi(estimate.point)
    return values


class Qualities(NamedTuple):
    """By product row. The index is `level + (X - terms) @ beta`, plus any offset."""

    level: np.ndarray
    terms: np.ndarray
    by_theta: np.ndarray  # the index's slopes, since it must reproduce the observed shares
    delta: np.ndarray  # it matters only for a good with no xi
    local: Sequence[Local] = ()  # the index's slopes in what was estimated beside the parameters


@dataclasses.dataclass(frozen=True, eq=False)
class Known:
    """As it stands, for products whose xi is zero, or in a column of that name."""

    specification: Specification
    params: np.ndarray  # beta, then θ, then anything else
    cov: np.ndarray | None = None
    origin: Estimate | None = None  # in a bootstrap replicate, the estimate of the fit itself

    def errors(self, products: Products, local: Sequence[Local]) -> Errors:
        cov = np.full((len(self.params),) * 2, np.nan) if self.cov is None else self.cov
        return Errors(cov, len(products.markets.names))

    def qualities(self, products: Products, uncertain: bool) -> Qualities:
        specification, rows = self.specification, len(products.table)
        xi = products.table.numbers("xi") if specification.definition.xi else np.zeros(rows)
        sizes = len(specification.mean.names), len(specification.tastes.parameters.labels)
        level = np.full(rows, float(specification.definition.normalization.value))
        return Qualities(xi, np.zeros((rows, sizes[0])), np.zeros((rows, sizes[1])), level)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Inverted(Known):
    """Each product has its levels' absorbed effects, and its xi unless it is given another."""

    study: DemandStudy
    estimate: Estimate
    without: np.ndarray | float = 0.0  # by fitted row, a part of xi to leave out

    @functools.cached_property
    def sources(self) -> Sources:
        return Sources(self.study, self.estimate)

    def errors(self, products: Products, local: Sequence[Local]) -> Errors:
        return dataclasses.replace(super().errors(products, ()), sources=self.sources, local=local)

    def qualities(self, products: Products, uncertain: bool) -> Qualities:
        study, point, table = self.study, self.estimate.point, products.table
        pairing = products.paired_with(study.data.products)
        source, xi = pairing.rows, self._given_xi(pairing)
        table.finish()
        index = by_row(study.blocks, study.indices(point.outputs)) - self.without
        by_theta = np.zeros((len(index), len(self.specification.tastes.parameters.labels)))
        if uncertain and by_theta.size and (optimum := self.estimate.optimum) is not None:
            slopes = free_slopes(Engine(study.blocks, study.pool), optimum)
            by_theta = by_row(study.blocks, study.indices(slopes))[:, -by_theta.shape[1] :]
        terms = self.specification.mean.values
        fitted, has_new_xi = np.column_stack([index, terms, by_theta]), ~np.isnan(xi)
        carried, on_effects = self._carried(fitted, pairing, has_new_xi)
        index, terms, by_theta = np.split(carried, [1, 1 + terms.shape[1]], axis=1)
        deltas, local = gather(by_row(study.blocks, point.p), source), []
        if uncertain and study.data.choices is not None and study.data.products.shares is None:
            local += self._sampled_shares(products, np.where(has_new_xi, -1, source))
        if uncertain and on_effects.count_nonzero():
            local.append(Local.of_rows("utility", on_effects, products.markets))
        return Qualities(index[:, 0] + np.nan_to_num(xi), terms, by_theta, deltas, local)

    def _sampled_shares(self, products: Products, kept: np.ndarray) -> list[Local]:
        """A column for each fitted good of a market. `kept` is the row whose xi a product has."""
        if not self.sources.sizes["shares"]:
            warn(
                "GMM takes the shares of the sampled people as known, so these intervals leave "
                "out their sampling error. To count it, fit with eq.MLE()."
            )
            return []
        fitted = self.study.data.products
        markets = products.markets.names.get_indexer(fitted.markets.names)[fitted.markets.codes]
        at, columns = np.flatnonzero(markets >= 0), fitted.goods.position
        slopes = 1.0 * (gather(columns, kept, -1)[:, None] == np.arange(columns.max() + 1))
        weights = sparse.eye_array(len(columns), format="csr")[at]
        return [Local("shares", weights, markets[at], columns[at], slopes)]

    def _given_xi(self, pairing: Pairing) -> np.ndarray:
        """By new row, from the column `xi`, with NaN for the products that keep their own."""
        table, entering = pairing.new, pairing.rows < 0
        remedy = "Give its residual in a column xi (0 for an average one)."
        table.flag(entering & ("xi" not in table), "A product was not in the fit", remedy)
        table.finish()
        xi = np.full(len(table), np.nan)
        is_a_trait = any("xi" in own.columns for own in self.specification.designs.values())
        if pairing.changed("xi").any() and not is_a_trait:
            estimates, origin = xi_by_row(self.estimate), self.estimate.origin
            xi = changes_in(pairing, "xi", estimates, origin and xi_by_row(origin))
            if self.specification.definition.absorb and not np.isnan(xi[~entering]).any():
                _warn_of_another_xi(pairing, xi_by_row(origin) if origin else estimates)
        others = xi[~entering]
        if entering.any() and len(others) > 1 and np.all(others == others[0]):
            warn(
                f"Column 'xi' is {others[0]:g} for all the fitted products, so it is taken to be "
                "meant for the new ones only, and the others keep their xi. Put NaN in their rows "
                "to say so."
            )
            xi[:] = np.nan
        return np.where(entering, table.numbers("xi", entering), xi) if entering.any() else xi

    def _carried(
        self, fitted: np.ndarray, pairing: Pairing, has_new_xi: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array]:
        """Columns by fitted row, for the new rows. With a new xi, only the absorbed part stays.

        It also gives each new row's weights on the errors of the absorbed effects. A product that
        keeps its levels and its xi has none, since the fitted xi makes up for those errors.
        """
        regression, table, source = self.study.regression, pairing.new, pairing.rows
        entering, effects = source < 0, regression.parts[0].effects
        values, known = gather(fitted, source), self.sources.levels["utility"]
        weights = sparse.csr_array((len(source), known.dummies.shape[1]))
        if (replaced := has_new_xi & ~entering).any():
            residuals = np.zeros_like(fitted)
            residuals[regression.rows] = effects.removed(fitted[regression.rows])
            values[replaced] -= residuals[source[replaced]]
            weights += placed(
                known.dummies[source[replaced]], np.flatnonzero(replaced), len(source)
            )
        if entering.any() and regression.absorbed:
            if missing := [name for name in regression.absorbed if name not in table]:
                warn(
                    f"The new products have no column {listing(map(repr, missing))}, so those that "
                    "were not in the fit get the mean of its absorbed effects. Add the column."
                )
            levels = [
                table[name].to_numpy(object)[entering]
                if name in table
                else np.full(entering.sum(), None)
                for name in regression.absorbed
            ]
            values[entering] = effects.at(fitted[regression.rows], levels)
            weights += placed(known.at(levels), np.flatnonzero(entering), len(source))
        change, on_effects = change_of_effects(regression, known, pairing, fitted, "utility")
        return values + change, weights + on_effects


def _warn_of_another_xi(pairing: Pairing, estimates: np.ndarray) -> None:
    table = pairing.fitted
    has_column = "xi" in table and table.is_numeric("xi")
    if has_column and np.any(np.abs(table.numbers("xi", False) - estimates) > 1e-6):
        warn(
            "Column 'xi' is used as the residual beside the absorbed effects, like fit.xi. "
            "The fitted table had another column of that name. If it included those effects, "
            "as it does in simulate, do not start from it, and drop it from the fitted table."
        )


def change_of_effects(
    regression: Regression, levels: Levels, pairing: Pairing, fitted: np.ndarray, of_what: str
) -> tuple[np.ndarray, sparse.csr_array]:
    """By new row, how the absorbed part of each fitted column changes with the product's levels.

    It also gives the change in the row's dummies. A product keeps its fitted effects, with a
    warning, where the fit cannot tell the change.
    """
    names, source = regression.absorbed, pairing.rows
    change = np.zeros((len(source), fitted.shape[1]))
    moved = {name: pairing.changed(name) for name in names}
    for name in names:
        if pairing.new.resolved(name) == "firm_ids" and moved[name].any():
            moved[name] = np.zeros(len(source), bool)
            warn(
                f"Column {name!r} has changed, and its effects on {of_what} are absorbed. It is "
                "taken to change the owners only, so each product keeps its fitted effect. To say "
                "which is meant, absorb a copy of the column, and change that or leave it."
            )
    at = np.flatnonzero(np.any([np.zeros(len(source), bool), *moved.values()], 0))
    if not at.size:
        return change, sparse.csr_array((len(source), levels.dummies.shape[1]))
    before, after, rng = [], [], np.random.default_rng(0)
    # Made-up effects are regressed too. Where their change is not recovered, the levels are new or
    # the fit determines only sums of effects, as when each product lies in one level.
    probe, wanted = np.zeros(len(fitted)), np.zeros(len(at))
    for name in names:
        old = pairing.fitted[name]
        new = pairing.new[name].iloc[at] if moved[name].any() else old.iloc[source[at]]
        before.append(old.to_numpy(object)[source[at]])
        after.append(new.to_numpy(object))
        codes = shared_codes(old, new)
        made_up = rng.normal(size=codes.max() + 1)[codes]
        probe += made_up[: len(old)]
        wanted += made_up[len(old) :] - made_up[source[at]]
    values, effects = np.column_stack([fitted, probe])[regression.rows], regression.parts[0].effects
    ends = effects.at(values, [np.append(*own) for own in zip(after, before)])
    found = ends[: len(at)] - ends[len(at) :]
    is_known = np.abs(found[:, -1] - wanted) < 1e-7
    change[at[is_known]] = found[is_known, :-1]
    if not is_known.all():
        columns = listing(repr(name) for name in names if moved[name][at[~is_known]].any())
        warn(
            f"Column {columns} has changed in "
            f"{pairing.new.rows(np.isin(np.arange(len(source)), at[~is_known]))}, but the fit does "
            f"not determine what that does to {of_what}: the level is new, or its absorbed effect "
            "cannot be told from the others. Those products keep their fitted effects. To state "
            "the change yourself, give them a new xi, or new costs."
        )
    dummies = (levels.at(after) - levels.at(before))[np.flatnonzero(is_known)]
    return change, placed(dummies, at[is_known], len(source))


def known_from(estimate: Estimate) -> Known:
    study = estimate.study
    assert isinstance(study, SpecifiedStudy)
    found = (
        study.specification,
        estimate.params[0],
        None if estimate.cov is None else estimate.cov[0],
        estimate.origin,
    )
    if isinstance(study, DemandStudy):
        return Inverted(*found, study=study, estimate=estimate)
    return Known(*found)
