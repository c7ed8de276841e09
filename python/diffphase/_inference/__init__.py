"""One way to fit: a model, its parameters with their priors, a loss, and `fit`."""
