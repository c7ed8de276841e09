"""The warning and the error that callers may want to catch by name."""


def code_of(text: object) -> str:
    """Return a diagnostic's code. Results that were stored without codes hold plain texts."""
    return str(getattr(text, "code", "uncoded"))


class PhaseWarning(UserWarning):
    """A phase was returned but may be wrong: no convergence, or input outside a method's range."""

    @property
    def code(self) -> str:
        """That of its `Diagnostic`."""
        return code_of(self.args[0] if self.args else "")


class PluginError(ValueError):
    """A shape plugin cannot be loaded, clashes with another, or breaks the shape contract."""
