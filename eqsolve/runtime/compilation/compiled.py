"""`Compiled`: like `jit`, with a bounded memory, and programs that are kept between runs.

A program is traced in the caller's thread, so that it has the caller's settings, and is compiled in
the background, so that the next one can be traced meanwhile.
"""

import collections
import concurrent.futures
import functools
import gc
import hashlib
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core as jex

from eqsolve.runtime.arrays import full_precision
from eqsolve.runtime.compilation import executables, notices, options, store
from eqsolve.runtime.compilation.collector import collector_paused
from eqsolve.runtime.compilation.fingerprints import fingerprint, known_as
from eqsolve.runtime.compilation.options import Effort
from eqsolve.runtime.compilation.programs import eval_context
from eqsolve.runtime.memory import maps_are_crowded
from eqsolve.runtime.policy import Job, effort_for

# A program holds some hundreds of the 65,530 memory maps that Linux allows a process. One that
# has been let go comes back from the disk in a tenth of a second.
_MOST_PROGRAMS = 64


def trace_state() -> Any:
    """Something that is equal wherever the same transformations are under way."""
    # The function moved between the supported releases of JAX.
    return (jex if hasattr(jex, "get_opaque_trace_state") else jax.core).get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether a transformation such as `jit`, `vmap` or `grad` is under way."""
    here = trace_state()
    with eval_context():
        return here != trace_state()


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct)


class Signature(NamedTuple):
    """All of a call but the values of its arrays."""

    structure: Any
    leaves: tuple[Any, ...]  # (shape, dtype, ...) for an array; (type, itself) for the rest

    @classmethod
    def of(cls, arguments: Any) -> tuple["Signature", list[Any]]:
        """The signature, and the arrays."""
        leaves, structure = jax.tree.flatten(arguments)
        return cls(structure, tuple(map(_described, leaves))), list(filter(_is_array, leaves))

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        arrays: Any = [leaf for leaf in self.leaves if len(leaf) > 2]
        return [
            jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak, _ in arrays
        ]

    def filled(self, arrays: Any) -> Any:
        remaining = iter(arrays)
        leaves: Any = self.leaves
        return jax.tree.unflatten(
            self.structure, [leaf[1] if len(leaf) == 2 else next(remaining) for leaf in leaves]
        )


def _described(leaf: Any) -> tuple[Any, ...]:
    if not _is_array(leaf):
        return type(leaf), leaf
    placed = (
        isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed
    )
    place = leaf.sharding if placed or isinstance(leaf, jax.ShapeDtypeStruct) else None
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), place


class Executable:
    """A function for one signature. It takes the flat arrays, and returns flat arrays."""

    def __init__(self, function: "Compiled", signature: Signature) -> None:
        self._what = function.what
        self._signature = signature
        self._results: list[Any] = []  # their structure, once it is known
        results = self._results
        self._shapes: list[Any] | None = None  # theirs, if it was traced here

        def flat(*arrays: Any) -> list[Any]:
            with full_precision():
                leaves, structure = jax.tree.flatten(function.function(*signature.filled(arrays)))
            results[:] = [structure]
            return leaves

        flat.__name__ = getattr(function.function, "__name__", "eqsolve")
        self._flat = flat
        self._run: Any = jax.jit(flat)

    def compile(self, arrays: list[Any], description: Any, effort: Effort) -> None:
        """Start to compile, unless the program is on the disk.

        It is looked for by `description` where that determines it, which saves tracing it; and
        otherwise by its lowered text.
        """
        chosen, environment = options.compiler_options(effort), executables.environment()
        stored = environment is not None and store.folder() is not None
        context = f"{environment} {options.settings()} {chosen}".encode()
        key = fingerprint(description) if stored and description else None
        name = (
            None if key is None or key.opaque else hashlib.sha256(context + key.digest).hexdigest()
        )
        if name is not None and self._load(name):
            return
        with notices.compiling(self._what), collector_paused():
            # With unused arguments dropped, one text could stand for reading different ones.
            lowered = jax.jit(self._flat, keep_unused=True).lower(*arrays)
        results, self._shapes = self._results[0], lowered.out_info
        if stored and (name is None or fingerprint(results).opaque or _holds_code(results)):
            name, results = _name_by_text(lowered, context), None
            if name is not None and self._load(name):
                return
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._run = _compiler(os.getpid()).submit(_compiled, lowered, chosen, x64, (name, results))

    def describe(self, arrays: list[Any], description: Any) -> None:
        """Inside a transformation, let the description stand for the program in any key."""
        if not (key := fingerprint((description, options.settings()))).opaque:
            known_as(self._run.trace(*arrays).jaxpr, key)

    def _load(self, name: str) -> bool:
        contents = store.read(name)
        found = None if contents is None else executables.from_bytes(contents)
        if found is not None:
            self._run = found[0]
            self._results[:] = self._results or [found[1]]
        return found is not None

    def wait(self) -> None:
        if isinstance(pending := self._run, concurrent.futures.Future):
            with notices.compiling(self._what):
                self._run = pending.result()

    @functools.cached_property
    def scratch(self) -> int:
        """The bytes that it needs on a device, beside its arguments and results; 0 if unknown."""
        self.wait()
        analysis = getattr(self._run, "memory_analysis", lambda: None)()
        return getattr(analysis, "temp_size_in_bytes", 0)

    @property
    def failed(self) -> bool:
        pending = self._run
        return isinstance(pending, concurrent.futures.Future) and bool(
            pending.done() and pending.exception()
        )

    def __call__(self, arrays: list[Any]) -> list[Any]:
        self.wait()
        return self._run(*arrays)

    def result_shapes(self) -> Any:
        """Its results' shapes, from which to trace another program while this one compiles."""
        if self._shapes is None:
            # A program from the disk knows them, and one that `jit` will compile must be traced.
            known = getattr(self._run, "out_info", None)
            self._shapes = known or jax.eval_shape(self._flat, *self._signature.shapes)
        return self.structured(self._shapes)

    def structured(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(self._results[0], leaves)


def _name_by_text(lowered: jax.stages.Lowered, context: bytes) -> str | None:
    """None if the text does not determine the program."""
    text = lowered.as_text()
    # A callback is an address in this process, and newer JAX keeps large constants out of the text.
    if "callback" in text or "jax.const" in text:
        return None
    whole = f"{lowered.in_avals} {lowered.out_info} {text}"
    return hashlib.sha256(context + whole.encode()).hexdigest()


def _holds_code(structure: Any) -> bool:
    """Whether results hold a traced function, whose structure only tracing can give back."""
    return "Fingerprinted" in str(structure)


@functools.cache
def _compiler(process: int) -> concurrent.futures.ThreadPoolExecutor:
    # Keyed by process, since a forked child does not inherit the threads.
    return concurrent.futures.ThreadPoolExecutor(4, thread_name_prefix="eqsolve-compiler")


def _compiled(lowered: Any, chosen: dict[str, Any], x64: bool, entry: tuple[Any, Any]) -> Any:
    name, results = entry
    with jax.enable_x64(x64):
        executable = options.compile_with(lowered, chosen)
    if name is not None and (contents := executables.to_bytes(executable, results)) is not None:
        store.write(name, contents)
    return executable


_programs: collections.OrderedDict[Hashable, Executable] = collections.OrderedDict()
_programs_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_programs.clear)


def _make_room() -> None:
    with _programs_lock:
        while len(_programs) >= _MOST_PROGRAMS:
            _programs.popitem(last=False)
    if maps_are_crowded():
        gc.collect()
        if maps_are_crowded():  # JAX's own caches hold the rest
            _programs.clear()
            jax.clear_caches()
            gc.collect()


class Compiled:
    """`function`, compiled. As for `eqx.filter_jit`, leaves that are not arrays are static.

    Args:
        what: Its purpose, in words that a user knows.
        pure: Whether the function reads nothing but its arguments and the library's code.
        runs_once: Whether it runs so briefly, as a check does, that optimising it cannot repay.
    """

    def __init__(
        self, function: Callable[..., Any], what: str, pure: bool = True, runs_once: bool = False
    ) -> None:
        self.function, self.what, self._pure, self._runs_once = function, what, pure, runs_once

    def executable(
        self, signature: Signature, arrays: list[Any], effort: Effort = Effort.BRISK
    ) -> Executable:
        """The program for such calls, which may still be compiling."""
        # Options can be set only on a call that is not inside a transformation.
        nested = is_tracing() or options.is_debugging()
        key = self, signature, nested, effort, options.settings()
        with _programs_lock:
            if (program := _programs.get(key)) is not None and not program.failed:
                _programs.move_to_end(key)
                return program
        _make_room()
        program = Executable(self, signature)
        if not nested:
            program.compile(arrays, (self.function, signature) if self._pure else None, effort)
        elif self._pure and not options.is_debugging():
            program.describe(arrays, (self.function, signature))
        with _programs_lock:
            _programs[key] = program
        return program

    def __call__(self, *arguments: Any, numbers: int = 0) -> Any:
        """Run the function. `numbers` is the size of its largest array, if that may be large."""
        signature, arrays = Signature.of(arguments)
        effort = Effort.HASTY if self._runs_once else effort_for(numbers, Job.SOLVE)
        program = self.executable(signature, arrays, effort)
        return program.structured(program(arrays))


def compiled(what: str, runs_once: bool = False) -> Callable[[Callable[..., Any]], Compiled]:
    """`Compiled` as a decorator, for a function at the top level of one of the library's files."""
    return functools.partial(Compiled, what=what, runs_once=runs_once)
