"""Draws docs/figures/speed.png from the tables of docs/benchmarks.md, so that the two agree."""

import pathlib
import re

from matplotlib import pyplot

DOCS = pathlib.Path(__file__).parents[1] / "docs"
# Each panel is a section's first table: its title, and the columns of ratios that are drawn.
PANELS = {
    "On a GPU": ("One H200 against its host's 16 cores, at release 88540ab", ["Ratio"]),
    "Whole scripts": ("Whole scripts against a peer, on 2 cores", ["First ever run", "Run again"]),
    "Once compiled": ("Once compiled, against the fastest peer, on 2 cores", ["Ratio"]),
}


def ratios(page, section, columns):
    """Each row's first cell, with the first ratio, such as `3.6×`, in each of the columns."""
    table = re.search(r"(?m)(^\|.*\n)+", page.split(f"\n## {section}\n")[1])[0]
    head, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()
    )
    return {
        row[0].replace("`", ""): [
            float(re.search(r"([\d.]+)×", row[head.index(name)])[1]) for name in columns
        ]
        for row in rows
    }


def main():
    page = (DOCS / "benchmarks.md").read_text("utf-8")
    tables = [ratios(page, section, columns) for section, (_, columns) in PANELS.items()]
    sizes = [len(table) + 1 for table in tables]
    figure, axes = pyplot.subplots(
        len(tables), figsize=(10, 0.26 * sum(sizes) + 1), height_ratios=sizes, sharex=True
    )
    for ax, table, (title, columns) in zip(axes, tables, PANELS.values()):
        for name, values, marker in zip(columns, zip(*table.values()), "oD"):
            ax.plot(values, list(table), marker, label=name.lower())
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set(xscale="log", ylim=(len(table) - 0.4, -0.6))
        ax.set_title(title, loc="left", fontsize=11)
        ax.xaxis.set_major_formatter("{x:g}×")
        ax.tick_params(labelsize=9, labelbottom=True)
        ax.grid(alpha=0.3)
        if len(columns) > 1:
            ax.legend(loc="lower right")
    axes[-1].set_xlabel("times as fast; left of the line is slower")
    figure.tight_layout()
    figure.savefig(DOCS / "figures" / "speed.png", dpi=100)


if __name__ == "__main__":
    main()
