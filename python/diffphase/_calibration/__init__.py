"""Sensors fitted to their own frames."""
