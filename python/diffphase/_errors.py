"""The warning and the error that callers may want to catch by name."""


class PhaseWarning(UserWarning):
    """A phase was returned but may be wrong: no convergence, or input outside a method's range."""


class PluginError(ValueError):
    """A shape plugin cannot be loaded, clashes with another, or breaks the shape contract."""
