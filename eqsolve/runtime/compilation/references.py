"""Keeping large data out of a user's compiled program."""

import functools
import traceback
from typing import Any

import equinox as eqx
import jax

_WORTH_A_REFERENCE = 4096  # numbers; fewer cost the compiler nothing


class Referenced:
    """A pytree whose large arrays reach a user's `jit` as arguments.

    `jit` copies the arrays that it closes over into its program, but not those in a `jax.Ref`.
    """

    def __init__(self, tree: Any) -> None:
        self.tree = tree

    @functools.cached_property
    def _references(self) -> Any:
        def stored(leaf: Any) -> Any:
            is_large = eqx.is_array(leaf) and leaf.size > _WORTH_A_REFERENCE
            return jax.new_ref(leaf) if is_large else leaf

        with jax.core.eval_context():
            return jax.tree.map(stored, self.tree)

    def read(self) -> Any:
        """The tree, for use inside a transformation."""
        # An exported program must hold its data, and nothing but the stack tells that it is one.
        callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
        if any(name.startswith("jax._src.export") for name in callers):
            return self.tree
        return jax.tree.map(
            lambda leaf: leaf[...] if isinstance(leaf, jax.Ref) else leaf, self._references
        )
