"""Run a page's Python snippets as one script, and check or rewrite what it shows of their output.

A snippet's printed output is the `text` block right after it, and its plot the picture after that.
"""

import contextlib
import io
import pathlib
import re
import sys

SNIPPET = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?P<picture>\n!\[[^]]*]\((?P<path>[^)]*)\)\n)?",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"-?\d+(?:\.(\d*))?(?:e[-+]?\d+)?")


def agree(shown, printed):
    """Up to spacing, counts of steps, and last digits, all of which vary with the processor."""
    texts = [re.sub(r"\d+ steps|-{3,}", "", text) for text in (shown, printed)]
    if len({"".join(NUMBER.sub("#", text).split()) for text in texts}) > 1:
        return False
    for old, new in zip(*map(NUMBER.finditer, texts)):
        last_digit = 10.0 ** -len(old[1]) if old[1] and "e" not in old[0] else 0
        if abs(float(old[0]) - float(new[0])) > 1e-3 * abs(float(old[0])) + 1.5 * last_digit + 1e-7:
            return False
    return True


def run(page, write):
    names = {"__name__": "__main__"}

    def refreshed(snippet):
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(compile(snippet["code"], page.name, "exec"), names)
        printed = "".join(f"{line.rstrip()}\n" for line in stream.getvalue().rstrip().splitlines())
        if not (write or agree(snippet["output"] or "", printed)):
            sys.exit(
                f"Run `make notebooks`: {page.name} shows\n{snippet['output']}\nfor\n{printed}"
            )
        if snippet["path"]:
            from matplotlib import pyplot

            if write:
                pyplot.savefig(page.parent / snippet["path"], dpi=110)
            pyplot.close("all")
        output = f"\n```text\n{printed}```\n" if printed else ""
        return f"```python\n{snippet['code']}```\n{output}{snippet['picture'] or ''}"

    text = SNIPPET.sub(refreshed, page.read_text())
    if write:
        page.write_text(text)


if __name__ == "__main__":
    run(pathlib.Path(sys.argv[1]), "--write" in sys.argv)
