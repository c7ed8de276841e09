"""Curvature sensing: the wavefront from two defocused images of a star."""
