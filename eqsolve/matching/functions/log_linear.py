"""TU (Choo and Siow 2006) and NTU (Dagsvik 2000; Menzel 2015), whose log masses are linear."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from eqsolve.matching.functions.base import AbstractMatchingFunction, Cells, Payments
from eqsolve.runtime.arrays import as_array


class _LogLinear(AbstractMatchingFunction):
    phi: Cells = eqx.field(converter=as_array)
    utilities: ClassVar[tuple[str, ...]] = ("phi",)

    @property
    def is_built_in(self) -> bool:
        return True

    def log_mass(self, a: Cells, b: Cells) -> Cells:
        return self.exponent * (self.phi + a + b)  # type: ignore[operator]


class TU(_LogLinear):
    """Transferable utility with joint surplus `phi`: `M = exp((phi + a + b) / 2)`.

    Transfers are reported as if each side had half of `phi` before them. To keep the two sides'
    utilities apart, use `LTU(alpha, gamma, 0.5)`.
    """

    @property
    def exponent(self) -> float:
        return 0.5

    def payments(self, a: Cells, b: Cells) -> Payments:
        return Payments((b - a) / 2, (b - a) / 2)


class NTU(_LogLinear):
    """Dagsvik and Menzel's non-transferable utility: `M = exp(phi + a + b)`."""

    @property
    def exponent(self) -> float:
        return 1.0

    def payments(self, a: Cells, b: Cells) -> Payments:
        return Payments(jnp.zeros_like(a), jnp.zeros_like(a))
