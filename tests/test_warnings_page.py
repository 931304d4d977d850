"""docs/warnings.md lists every warning in the source, and no other.

A warning's text is either the argument of `warn`, or a sentence in a function that returns
warnings for another to issue, such as a study's `cautions`. Both on the page and here, "…" stands
for the parts of a text that vary.
"""

import ast
import collections
import re

from tests.support import ROOT

PAGE = "docs/warnings.md"
FUNCTIONS = [
    (path.relative_to(ROOT), node)
    for path in sorted((ROOT / "eqsolve").rglob("*.py"))
    for node in ast.walk(ast.parse(path.read_text()))
    if isinstance(node, ast.FunctionDef)
]
BY_NAME = collections.defaultdict(list)
for path, function in FUNCTIONS:
    BY_NAME[function.name.lstrip("_")].append((path, function))
# These pass on texts that were worded, and are listed, elsewhere.
RELAYS = {"warn", "_warn_once"}
FEWEST_WORDS = 8  # a shorter string is a name, or a part of some other sentence


def plain(text):
    """The text with no backticks, and with varying parts that stand side by side joined."""
    return re.sub("…( ?…)+", "…", text.replace("`", "")).strip()


def text_of(node):
    """The text of a string or an f-string, or of a sum that begins with one. Otherwise None."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return plain(node.value)
    if isinstance(node, ast.JoinedStr):
        parts = [own.value if isinstance(own, ast.Constant) else "…" for own in node.values]
        return plain("".join(parts))
    return text_of(node.left) if isinstance(node, ast.BinOp) else None


def texts_in(node):
    """Each string's line and text, but for docstrings and the messages of errors."""
    if isinstance(node, ast.Raise) or (isinstance(node, ast.Expr) and text_of(node.value)):
        return
    if isinstance(node, ast.Constant | ast.JoinedStr):
        yield node.lineno, text_of(node) or ""
    else:
        for child in ast.iter_child_nodes(node):
            yield from texts_in(child)


def name_of(node):
    return getattr(node, "id", None) or getattr(node, "attr", "")


def wording(start):
    """The functions that return lists of texts and are named in `start`, directly or in turn."""
    found, waiting = {}, [start]
    while waiting:
        for name in {name_of(node).lstrip("_") for node in ast.walk(waiting.pop())}:
            for path, function in BY_NAME.get(name, []):
                returns = ast.unparse(function.returns) if function.returns else ""
                if returns in ("list[str]", "Iterator[str]") and function not in found:
                    found[function] = path
                    waiting.append(function)
    return found


def warnings_in_the_source():
    """Each warning's text, with the place where it is worded."""
    found, worders = {}, {}
    for path, function in FUNCTIONS:
        for call in ast.walk(function):
            if not (isinstance(call, ast.Call) and name_of(call.func) == "warn"):
                continue
            message, place = call.args[0], f"{path}:{call.lineno}"
            if text := text_of(message):
                found[text] = place
            elif function.name not in RELAYS:
                if isinstance(message, ast.Call):
                    own = {node: home for home, node in BY_NAME[name_of(message.func).lstrip("_")]}
                else:
                    own = wording(function)
                assert own, (
                    f"The text of the warning at {place} cannot be found. Write it in the call, or "
                    "in a function that returns list[str] or Iterator[str]."
                )
                worders |= own
    for function, path in worders.items():
        for line, text in texts_in(function):
            if re.fullmatch("[A-Z…].*[.?…]", text) and len(text.split()) >= FEWEST_WORDS:
                found[text] = f"{path}:{line}"
    return found


def entries(heading):
    """The quotations in the first column of the page's tables that have this heading."""
    tables = re.findall(rf"(?m)^\| {heading} \|.*\n.*\n((?:\|.*\n)+)", (ROOT / PAGE).read_text())
    cells = [row.split("|")[1] for table in tables for row in table.splitlines()]
    assert cells, f"{PAGE} has no table headed {heading!r}."
    return [plain(quotation) for cell in cells for quotation in cell.split("<br>")]


WARNINGS, OPENINGS = warnings_in_the_source(), entries("The warning begins")


def test_every_warning_has_an_entry():
    missing = [
        f"{place}\n| {text} | what it means | what to do |"
        for text, place in WARNINGS.items()
        if not text.startswith(tuple(OPENINGS))
    ]
    assert not missing, "\n".join(
        [f"Add these rows to {PAGE}, cutting each text to its opening words:", *missing]
    )


def test_every_entry_has_a_warning():
    stale = [own for own in OPENINGS if not any(text.startswith(own) for text in WARNINGS)]
    assert not stale, f"No warning begins with these words. Mend or remove them in {PAGE}: {stale}"


def test_no_entry_covers_different_warnings():
    """Otherwise a short entry would let a new warning pass for an old one."""
    for opening in OPENINGS:
        covered = {text.split(". ")[0] for text in WARNINGS if text.startswith(opening)}
        assert len(covered) <= 1, f"Give each of these its own entry in {PAGE}: {covered}"


def test_the_quoted_messages_and_notes_exist():
    source = "\n".join(text for _, function in FUNCTIONS for _, text in texts_in(function))
    quoted = entries("The message contains") + entries("The summary contains")
    stale = [own for own in quoted if own not in source]
    assert not stale, f"The source has none of these words. Mend or remove them in {PAGE}: {stale}"
