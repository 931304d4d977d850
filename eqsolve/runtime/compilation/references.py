"""Keeping large data out of a user's compiled program."""

import functools
import traceback
from typing import Any

import equinox as eqx
import jax

from eqsolve.runtime.compilation.programs import eval_context

_WORTH_A_REFERENCE = 4096  # numbers; fewer cost the compiler nothing


class Referenced:
    """A pytree whose large arrays reach a user's `jit` as arguments.

    `jit` copies the arrays that a function closes over into its program, and then compiles slowly.
    It passes an array in a `jax.Ref` as an argument. A JAX without those gets the plain arrays.
    """

    def __init__(self, tree: Any) -> None:
        self.tree = tree

    @functools.cached_property
    def _references(self) -> Any:
        def stored(leaf: Any) -> Any:
            is_large = eqx.is_array(leaf) and leaf.size > _WORTH_A_REFERENCE
            return jax.new_ref(leaf) if is_large else leaf

        with eval_context():
            return jax.tree.map(stored, self.tree)

    def read(self) -> Any:
        """The tree, for use inside a transformation."""
        # A reference is tied to one device, so a program that spans several cannot read it.
        if jax.local_device_count() > 1:
            return self.tree
        # An exported program must hold its data, and only the stack tells that this is an export.
        callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
        if jax.export.export.__module__ in callers or not hasattr(jax, "new_ref"):
            return self.tree
        return jax.tree.map(
            lambda leaf: leaf[...] if isinstance(leaf, jax.Ref) else leaf, self._references
        )
