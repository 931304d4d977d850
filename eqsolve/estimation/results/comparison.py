"""`compare`: several fits side by side, as in a paper's table."""

import html
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve.estimation.results.fit import Fit, is_of_flows, record_of
from eqsolve.estimation.results.fits import Fits
from eqsolve.estimation.results.summary import escaped
from eqsolve.runtime.errors import InputError, check_count, raise_problems, suggestion

_LEVELS = (0.1, 0.05, 0.01)
_STARS = "* p < 0.1, ** p < 0.05, *** p < 0.01"


class _Cell(NamedTuple):
    text: str = ""
    stars: int = 0
    is_number: bool = False

    def plain(self) -> str:
        return self.text + "*" * self.stars

    def latex(self) -> str:
        if not self.is_number:
            return escaped(self.text)
        body, _, power = self.text.strip("()").replace(",", "{,}").partition("e")
        body += rf"\times10^{{{int(power)}}}" if power else ""
        body = f"({body})" if self.text.startswith("(") else body
        return (
            f"${body}" + ("{}" * bool(power) + f"^{{{'*' * self.stars}}}") * bool(self.stars) + "$"
        )


_Row = tuple[str, list[_Cell]]


class Comparison:
    """What `compare` returns. Print it for text; in Jupyter it shows as a table."""

    def __init__(
        self, fits: dict[Any, Fit], rows: dict[str, str], digits: int, stars: bool
    ) -> None:
        self._tables = {name: fit.to_frame() for name, fit in fits.items()}
        self._rows, self._digits, self._stars = rows, digits, stars
        self._body = list(self._estimates())
        facts = [self._facts(fit) for fit in fits.values()]
        names = [name for name in facts[0] if any(own[name].text for own in facts)]
        self._foot = [(name, [own[name] for own in facts]) for name in names]
        self._note = "Standard errors are in parentheses." + f" {_STARS}." * stars

    def _number(self, value: float, stars: int = 0, form: str = "{}") -> _Cell:
        if np.isnan(value):
            return _Cell(form.format("-"))
        # A number is never rounded to a bare zero.
        is_tiny = 0 < abs(value) < 10.0**-self._digits / 2
        text = f"{value:.1e}" if is_tiny else f"{value:,.{self._digits}f}"
        return _Cell(form.format(text), stars, True)

    def _estimates(self) -> Iterator[_Row]:
        for label, shown in self._rows.items():
            pairs = []
            for table in self._tables.values():
                if label not in table.index:
                    pairs.append((_Cell(), _Cell()))
                    continue
                estimate, se, p = table.loc[label, ["estimate", "se", "p"]]
                stars = self._stars * sum(int(p < level) for level in _LEVELS)
                pairs.append((self._number(estimate, stars), self._number(se, form="({})")))
            yield from zip((shown, ""), map(list, zip(*pairs)))

    def _facts(self, fit: Fit) -> dict[str, _Cell]:
        record = record_of(fit)
        likely = record.findings is not None and record.findings.has_likelihood
        likely &= not is_of_flows(record)
        rule = record.facts.get("Normalization", "") if record.family == "matching" else ""
        return {
            "Model": _Cell(record.facts["Model"]),
            "Normalization": _Cell(rule),
            "Estimator": _Cell(record.estimator.name),
            "Standard errors": _Cell(str(record.estimator.se)),
            "Observations": _Cell(f"{fit.observations:,.0f}", is_number=True),
            "Log-likelihood": self._number(fit.log_likelihood) if likely else _Cell(),
            "Objective": _Cell() if likely else self._number(fit.objective),
            "Converged": _Cell("yes" if fit.converged else "NO"),
        }

    def to_frame(self) -> pd.DataFrame:
        """The unrounded numbers: a row for each parameter, and each fit's `estimate` and `se`."""
        parts = [own[["estimate", "se"]].reindex(list(self._rows)) for own in self._tables.values()]
        names = pd.Index(list(self._tables), tupleize_cols=False)
        columns = pd.MultiIndex.from_product([names, ["estimate", "se"]])
        return pd.DataFrame(np.hstack(parts), list(self._rows.values()), columns)

    def to_latex(self) -> str:
        """A LaTeX `tabular` that needs no package, with all names escaped."""

        def line(name: str, cells: list[_Cell]) -> str:
            # After a line break, LaTeX would take a leading star for part of it.
            first = "{}" * name.startswith("*") + escaped(name)
            return " & ".join([first, *(cell.latex() for cell in cells)]) + r" \\"

        count = len(self._tables)
        lines = [rf"\begin{{tabular}}{{l{'c' * count}}}", r"\hline"]
        for rows in ([("", [_Cell(str(name)) for name in self._tables])], self._body, self._foot):
            lines += [*(line(*row) for row in rows), r"\hline"]
        note = rf"\multicolumn{{{count + 1}}}{{l}}{{{escaped(self._note)}}} \\"
        return "\n".join([*lines, note, r"\end{tabular}"])

    def _texts(self) -> pd.DataFrame:
        names, rows = zip(*self._body, *self._foot)
        texts = [[cell.plain() for cell in row] for row in rows]
        return pd.DataFrame(texts, list(names), list(map(str, self._tables)))

    def __repr__(self) -> str:
        table = self._texts()
        if self._stars:  # so that the digits line up
            for k, (_, row) in enumerate([*self._body, *self._foot]):
                table.iloc[k] = [cell.plain() + " " * (3 - cell.stars) for cell in row]
            table = table.add_suffix("   ")
        lines = [line.rstrip() for line in table.to_string(col_space=12).splitlines()]
        rule, split = "-" * max(map(len, lines)), 1 + len(self._body)
        return "\n".join([lines[0], rule, *lines[1:split], rule, *lines[split:], rule, self._note])

    def _repr_html_(self) -> str:
        return f"{self._texts().to_html(escape=True, border=0)}<p>{html.escape(self._note)}</p>"


def compare(
    fits: Sequence[Fit] | Mapping[Any, Fit] | Fits,
    *,
    rows: Sequence[str] | Mapping[str, str] | None = None,
    digits: int = 3,
    stars: bool = False,
) -> Comparison:
    """Several fits side by side, with standard errors beneath the estimates.

    Args:
        fits: A list, whose columns are numbered; a dict by the name of each column; or the
            result of `fit_each`.
        rows: The parameters to show, in order; or a dict from their labels to the names to print.
        digits: The decimal places.
        stars: Whether to mark estimates that differ from zero at 10%, 5% and 1%.
    """
    check_count("digits", digits, least=0)
    if isinstance(fits, Fits):
        fits = dict(fits.items())
    if isinstance(fits, Sequence):
        fits = {f"({k})": fit for k, fit in enumerate(fits, 1)}
    if not (isinstance(fits, Mapping) and fits and all(isinstance(f, Fit) for f in fits.values())):
        raise InputError("compare takes a list or a dict of the results of eq.fit or eq.load.")
    labels = list(dict.fromkeys(label for fit in fits.values() for label in fit.params.index))
    listed = labels if rows is None else [rows] if isinstance(rows, str) else rows
    shown = {k: str(listed[k]) if isinstance(listed, Mapping) else k for k in listed}
    raise_problems([f"No fit has {k!r}. {suggestion(k, labels)}" for k in shown if k not in labels])
    return Comparison(dict(fits), shown, digits, bool(stars))
