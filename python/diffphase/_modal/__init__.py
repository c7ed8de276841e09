"""From frames to the coefficients that a controller needs."""
