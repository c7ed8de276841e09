"""Fourier-type wavefront sensors: their description, their model and its inversion."""
