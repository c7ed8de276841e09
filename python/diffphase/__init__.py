"""Phase retrieval from intensity images that differ by a known change in the Fourier plane."""

from ._errors import PhaseWarning, PluginError

__all__ = ["PhaseWarning", "PluginError"]
