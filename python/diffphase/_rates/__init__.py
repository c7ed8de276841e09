"""Rates of change under any modulation, and the phase from them."""
