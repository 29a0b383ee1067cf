"""A preconditioner for the real entries of a position that also has integers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pdmpjax.arrays import namespace_of, with_entries


class BesideIntegers(NamedTuple):
    """It leaves the integers as they are. The methods are `Preconditioner`'s.

    Attributes:
        inner: the preconditioner of the entries at `reals`.
        means, spreads: those of all entries. Only the integers' are read.
    """

    inner: Any
    reals: Any
    means: Any
    spreads: Any

    @property
    def is_affine(self) -> bool:
        return False

    @property
    def is_diagonal(self) -> bool:
        return self.inner.is_diagonal

    @property
    def is_dense(self) -> bool:
        return self.inner.is_dense

    @property
    def centre(self) -> Any:
        return self._with_reals(self.means, self.inner.centre)

    def forward(self, y: Any) -> Any:
        return self._with_reals(y, self.inner.forward(y[..., self.reals]))

    def inverse(self, x: Any) -> Any:
        return self._with_reals(x, self.inner.inverse(x[..., self.reals]))

    def marginal_scales(self) -> Any:
        return self._with_reals(self.spreads, self.inner.marginal_scales())

    def describe(self, labels: Sequence[str]) -> str:
        own = self.inner.describe([labels[i] for i in self.reals])
        return f"{own}, for the continuous parameters" if len(self.reals) else "none"

    def _with_reals(self, whole: Any, values: Any) -> Any:
        xp = namespace_of(whole, values)
        return with_entries(xp, xp.array(whole), (..., self.reals), values)
