"""Set-up of the core's fit: priors, preconditioners and blocks of unknowns."""
