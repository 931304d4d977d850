"""A fit as text, HTML and LaTeX."""

import html
import textwrap

import numpy as np
import pandas as pd

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, a bare bracket would open an optional argument
    "]": "{]}",
}


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    formats = {"z": "{:.2f}", "p": "{:.4f}"}
    return pd.DataFrame(
        {
            name: ["-" if np.isnan(v) else formats.get(name, "{:.6g}").format(v) for v in column]
            for name, column in table.items()
        },
        index=table.index,
    )


class Summary(str):
    """Text that shows as a table in Jupyter."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summary(title: str, facts: dict[str, object], table: pd.DataFrame) -> Summary:
    shown = {k: f"{v:.10g}" if isinstance(v, float) else str(v) for k, v in facts.items()}
    # Windows prints to files and pipes in cp1252, which has no minus sign but the hyphen.
    shown = {name: text.replace("\N{MINUS SIGN}", "-") for name, text in shown.items()}
    width = max(map(len, shown)) + 2
    lines = [
        textwrap.fill(value, 96, initial_indent=name.ljust(width), subsequent_indent=" " * width)
        for name, value in shown.items()
    ]
    result = Summary("\n".join([title, *lines, "", _cells(table).to_string(col_space=9)]))
    rows = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(value)}</td></tr>'
        for name, value in shown.items()
    )
    body = _cells(table).to_html(escape=True, border=0)
    result._html = f"<p><b>{html.escape(title)}</b></p><table>{rows}</table>{body}"
    return result


def escaped(text: object) -> str:
    """For LaTeX."""
    return str(text).translate(str.maketrans(_LATEX))


def latex(table: pd.DataFrame, notes: list[str]) -> str:
    def number(text: str) -> str:
        mantissa, _, power = text.partition("e")
        return (
            "--"
            if text == "-"
            else f"${mantissa}" + (rf"\times10^{{{int(power)}}}$" if power else "$")
        )

    columns = len(table.columns)
    lines = [
        rf"\begin{{tabular}}{{l{'r' * columns}}}",
        r"\hline",
        " & ".join(["", *map(escaped, table.columns)]) + r" \\",
        r"\hline",
        *(
            " & ".join([escaped(label), *map(number, row)]) + r" \\"
            for label, row in _cells(table).iterrows()
        ),
        r"\hline",
        *(rf"\multicolumn{{{columns + 1}}}{{l}}{{{escaped(note)}}} \\" for note in notes),
        r"\end{tabular}",
    ]
    return "\n".join(lines)
