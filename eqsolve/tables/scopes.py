"""The caller's variables that a fit keeps for its formulas."""

import re

from eqsolve.runtime.snapshots.snapshot import Snapshot
from eqsolve.tables.formulas.syntax import Scope


def kept_scope(scope: Scope, texts: list[str], snapshot: Snapshot) -> Scope:
    """Copies of the variables that these formulas name, with no tie to the caller's module."""
    words = sorted(set(re.findall(r"[^\W\d]\w*", " ".join(map(str, texts)))))
    snapshot.mention(words)
    return Scope({word: snapshot(scope.get(word)) for word in words if scope.has(word)}, {})
