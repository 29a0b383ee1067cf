"""What can go wrong, by name."""

from typing import Any


class SamplingError(RuntimeError):
    """A run that cannot go on. The message names the cause and the remedy.

    Attributes:
        result: the draws made until then, if `sample` had got past warm-up.
        status: the `Status` of the chain that failed, if one did.
    """

    result: Any = None
    status: Any = None


class SamplingWarning(UserWarning):
    """A doubt about a run that finished: an unproven bound, a high R-hat, a low ESS."""


class UnsupportedOperationError(ValueError):
    """A function uses an operation for which no bound can be proven."""

    def __init__(self, operation: str, line: str, detail: str = "") -> None:
        self.reason = f"`{operation}` at {line} has no enclosure rule"
        if detail:
            self.reason += f" {detail}"
        super().__init__(
            f"{self.reason}, so no bound can be proven. Rewrite that line with covered "
            "operations (docs/coverage.md) or give it a rule with pdmp.register_rule."
        )


class NoRowsError(ValueError):
    """A density is not a sum over independent rows. The message says why not."""


class FewDigitsError(ValueError):
    """32 bits cannot hold this model. `sample` answers by running it in float64."""

    def __init__(self, reason: str) -> None:
        self.reason = reason
        super().__init__(
            f'This needs 64 bits: {reason}. Give sample precision="float64" or, '
            'under jit and for other functions, set jax.config.update("jax_enable_x64"'
            ", True)."
        )
