"""The user's functions as a fit holds them, and the check that they still give what they gave.

A fit's outputs call the user's functions again, since new data may have other shapes. So each is
wrapped in a `Held`, which goes through three stages.

1. The original is called in the first trace, so that its side effects happen and anything that it
   sets up on first use exists.
2. A copy (`copies.py`) then takes its place, and the calls that the fit relies on are recorded.
3. After the fit, the recorded calls are repeated before each new one. If they give something else,
   the function reads what could not be copied, such as a file, and the output is refused.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from eqsolve.runtime.compilation.compiled import is_tracing
from eqsolve.runtime.compilation.programs import eval_context
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.snapshots.copies import Copier, copied_data
from eqsolve.runtime.threads import single_threaded_blas

_MOST_CHECKS = 8  # recorded calls of one function, which a formula may call once for each row


class _Thread(threading.local):
    called: list["Held"] | None = None  # the functions that the current outermost trace has called
    is_repeating = False  # whether recorded calls are being repeated as a check


_thread = _Thread()


class Held:
    """One of the user's functions, which is called as the function itself is."""

    def __init__(self, function: Callable[..., Any], copier: Copier) -> None:
        functools.update_wrapper(self, function, updated=())
        self._original = self._current = function
        self._copier: Copier | None = copier  # None once a copy has been tried
        self._is_finished = False
        # Each repeats one recorded call, and says whether the result is the same.
        self._checks: dict[Hashable, Callable[[], bool]] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("_current"), name)

    def __reduce__(self) -> tuple[Any, ...]:
        return unwrapped, (self._original,)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if _thread.is_repeating:
            return self._current(*args, **kwargs)
        if self._is_finished:
            self._refuse_if_changed()
        elif _thread.called is not None:
            _thread.called.append(self)
        elif not is_tracing():  # as by a formula, on columns
            return self._recorded_call(args, kwargs)
        return self._current(*args, **kwargs)

    def _recorded_call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        def copied(tree: Any) -> Any:
            return jax.tree.map(copied_data, tree)

        def is_same() -> bool:
            return _are_equal(self._current(*copied(given), **copied(named)), expected)

        # One call on columns is enough, but other numbers or texts may name other things to read.
        key = tuple(leaf for leaf in jax.tree.leaves((args, kwargs)) if np.isscalar(leaf))
        if key in self._checks or len(self._checks) >= _MOST_CHECKS:
            return self._current(*args, **kwargs)
        given, named = copied(args), copied(kwargs)
        result = self._current(*args, **kwargs)
        expected = copied(result)
        self._record(key, is_same)
        return result

    def _record(self, key: Hashable, is_same: Callable[[], bool]) -> None:
        x64, no_jit = jax.config.jax_enable_x64, jax.config.jax_disable_jit  # type: ignore[attr-defined]

        def check() -> bool:
            with eval_context(), jax.enable_x64(x64), jax.disable_jit(no_jit):
                return is_same()

        self._checks.setdefault(key, check)

    def _use_copy(self) -> bool:
        """Replace the original by a copy, unless that was tried before. Return whether it did."""
        copier, self._copier = self._copier, None
        if copier is None:
            return False
        self._current = copier(self._original)
        return self._current is not self._original

    def _refuse_if_changed(self) -> None:
        """Repeat the recorded calls, and raise an `InputError` if any gives another result."""

        def is_unchanged() -> bool:
            with single_threaded_blas():  # as in the fit, since threads change the rounding
                return all(check() for check in self._checks.values())

        cause, outer, _thread.called, _thread.is_repeating = None, _thread.called, None, True
        try:
            if _falling_back(is_unchanged, [self]):
                return
        except Exception as error:
            cause = error
        finally:
            _thread.called, _thread.is_repeating = outer, False
        name = getattr(self, "__name__", type(self._original).__name__)
        raise InputError(
            f"Your function {name} no longer gives what it gave in the fit. It reads something "
            "that has changed and that a fit cannot keep, such as a file or a random generator. "
            "Put that back; or read it once, outside the function, and fit again."
        ) from cause


def unwrapped(function: Any) -> Any:
    """What a `Held` calls now, and any other function as it is."""
    return function._current if isinstance(function, Held) else function


def finish(function: Held) -> None:
    """End the recording. From now on, each call first checks that the function has not changed."""
    function._use_copy()
    function._is_finished = True


def _falling_back(action: Callable[[], Any], functions: list[Held]) -> Any:
    """`action()`. If it fails with the copies but works with the originals, those are kept."""
    try:
        return action()
    except Exception:
        copies = {own: own._current for own in functions if own._current is not own._original}
        if not copies:
            raise
        for function in copies:
            function._current = function._original
        with contextlib.suppress(Exception):
            return action()
        for function, copied in copies.items():
            function._current = copied
        raise


def _are_equal(first: Any, second: Any) -> bool:
    """Whether two results hold the same numbers and texts. Other objects are passed over."""

    def arrays(result: Any) -> list[np.ndarray]:
        leaves = jax.tree.leaves(result)
        found = [np.asarray(own) for own in leaves if np.isscalar(own) or hasattr(own, "__array__")]
        return [own if own.dtype.kind in "biufc" else own.astype(str) for own in found]

    ones, others = arrays(first), arrays(second)
    return len(ones) == len(others) and all(
        np.array_equal(one, other, equal_nan=one.dtype.kind == other.dtype.kind == "f")
        for one, other in zip(ones, others)
    )


@contextlib.contextmanager
def _noting_calls(called: list[Held]) -> Iterator[None]:
    _thread.called = called
    try:
        yield
    finally:
        _thread.called = None


def recorded_trace(
    trace: Callable[[], Any], key: Hashable, digest: Callable[[Any], bytes]
) -> tuple[Any, bool]:
    """The jaxpr and results of `trace()`, and whether a fit's `Held` functions took part in it.

    Args:
        trace: Traces some function, and gives a closed jaxpr and the shapes of its results.
        key: Of the traces that share a key, only the first is recorded.
        digest: Hashes what `trace` gives. Two hashes are equal only if the traces compute the same.
    """
    if _thread.called is not None or _thread.is_repeating or is_tracing():
        return trace(), False
    called: list[Held] = []
    with _noting_calls(called):
        found = _falling_back(trace, called)
    closed, results = found
    # A program with callbacks keeps the originals, since a callback is meant to reach the user's
    # own variables.
    is_copied = not closed.effects and sum(function._use_copy() for function in called)
    if not (called and jax.tree.leaves(results)):
        return found, False
    if is_copied:
        return recorded_trace(trace, key, digest)
    expected = digest(found)
    for function in called:
        function._record(key, lambda: digest(trace()) == expected)
    return found, True
