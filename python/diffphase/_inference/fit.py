"""`fit`: the most probable parameters of a model, given data. It keeps no state."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .. import _core
from .._arrays import Array, native
from .loss import Loss
from .model import DataT, ImageModel, Model, Terms, added
from .parameters import CorePrior, Gaussian, Parameter, Ridge, Smoothness
from .posterior import Posterior, Uncertainty

_State = TypeVar("_State")
_GAUSSIAN = "all with Gaussian priors"


@dataclass(frozen=True)
class Schedule:
    """How long and how boldly the minimiser goes on."""

    iterations: int
    negligible: float = 1e-3
    """It ends once steps gain less than this share of what fitting the noise gains."""
    memory: int = 20
    """Steps that L-BFGS remembers."""
    probes: int = 12
    """Adjoints from which `Ridge` and `Smoothness` get their preconditioners."""
    max_step: float = np.inf
    """Of the parameters with Gaussian priors, in their stds."""
    unshared: float = 1.0
    """The share of their information that the other parameters cannot mimic."""
    threads: int = 1
    on_step: Callable[[], object] | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """The estimates, and how the fit ended."""

    values: dict[str, Array]
    """Each parameter's coefficients."""
    terms: dict[str, Array]
    prior_weights: dict[str, float]
    """Where those that are not `Gaussian` ended."""
    posterior: Posterior | None
    """Of those that are."""
    iterations: int
    converged: bool
    squares: float
    """Of the residuals."""
    total: float
    """The same with the priors' penalties."""
    variance: float
    """Of one residual, allowing for what the fit absorbed."""

    def uncertainty(self, *names: str, residuals: Array | None = None) -> Uncertainty:
        """Return that of `Gaussian` parameters. With a `Loss`'s residuals, their pattern counts."""
        assert self.posterior is not None
        return self.posterior.uncertainty(names, residuals)


def fit(
    model: Model[DataT],
    data: DataT,
    parameters: Mapping[str, Parameter],
    schedule: Schedule,
    start: Terms | None = None,
) -> Fit:
    """Minimise the misfit plus the priors' penalties, by the core's preconditioned L-BFGS.

    A parameter that is not in `start` begins at zero, or at the mean of its `Gaussian`.
    """
    dtype = model.dtype
    values = {name: _initial(p, (start or {}).get(name), dtype) for name, p in parameters.items()}
    wanted = {term for parameter in parameters.values() for term in parameter.basis.terms}

    def terms_at(values: Terms) -> dict[str, Array]:
        return added(model.terms, *(p.basis.forward(values[n]) for n, p in parameters.items()))

    def evaluate(values: Terms) -> tuple[float, float, dict[str, Array]]:
        misfit, by_term, penalty = model.evaluate(terms_at(values), data, wanted)
        gradients = {n: p.basis.adjoint(values[n], by_term) for n, p in parameters.items()}
        for name, parameter in parameters.items():
            if parameter.penalty:
                cost, gradient = parameter.penalty(values[name])
                penalty, gradients[name] = penalty + cost, gradients[name] + gradient
        return misfit, penalty, gradients

    terms, posterior = terms_at(values), None
    priors = _core_priors(model, data, terms, parameters, values, schedule.probes)
    blocks = {name: values[name] for name in priors}
    if any(isinstance(parameter.prior, Gaussian) for parameter in parameters.values()):
        posterior = Posterior(
            model, data, terms, parameters, values, lambda: evaluate(values)[2], schedule.unshared
        )
        seen = native(posterior.information, dtype)
        prior = _core.ridge(seen, np.ones_like(seen), schedule.max_step)
        priors[_GAUSSIAN], blocks[_GAUSSIAN] = CorePrior(prior, data.variance), posterior.start
    ends = np.cumsum([block.size for block in blocks.values()])[:-1]

    def named(vector: Array) -> dict[str, Array]:
        parts = zip(blocks.items(), np.split(vector, ends), strict=True)
        return {name: part.reshape(block.shape) for (name, block), part in parts}

    def objective(x: Array, gradient: Array) -> tuple[float, float]:
        if schedule.on_step:
            schedule.on_step()
        now, bounds = named(x), 0.0
        misfit, penalty, gradients = evaluate(
            now | (posterior.values(now[_GAUSSIAN]) if posterior else {})
        )
        if posterior:
            bounds, gradients[_GAUSSIAN] = posterior.adjoint(now[_GAUSSIAN], gradients)
        for name, part in named(gradient).items():
            part[...] = gradients[name]
        return misfit, penalty + bounds

    x = np.concatenate([block.ravel() for block in blocks.values()], dtype=dtype)
    *ending, weights = _core.minimise(
        objective,
        [_core.block(n, p.prior, p.copies, p.weight, p.max_weight) for n, p in priors.items()],
        x,
        model.samples(data),
        schedule.iterations,
        schedule.negligible,
        schedule.memory,
        schedule.threads,
    )
    found = named(x)
    if posterior:
        found |= posterior.values(found.pop(_GAUSSIAN))
    iterations, converged, squares, total, variance = ending
    figures = int(iterations), bool(converged), squares, total, variance
    return Fit(found, terms_at(found), weights, posterior, *figures)


def in_rounds(
    step: Callable[[_State, int], _State],
    state: _State,
    iterations: Iterable[int],
    settled: Callable[[_State, _State], bool],
) -> tuple[_State, bool]:
    """Fit for each count of `iterations` until `settled(before, after)`, and tell if it was.

    Between rounds a method linearises afresh, and learns its noise and its priors.
    """
    for count in iterations:
        before, state = state, step(state, count)
        if settled(before, state):
            return state, True
    return state, False


def _initial(parameter: Parameter, start: Array | None, dtype: np.dtype[Any]) -> Array:
    prior, shape = parameter.prior, parameter.basis.shape
    if isinstance(prior, Gaussian):
        return np.array(np.broadcast_to(prior.mean if start is None else start, shape), float)
    return np.zeros(shape, dtype) if start is None else native(start, dtype)


def _core_priors(
    model: Model[Any],
    data: Any,
    terms: Terms,
    parameters: Mapping[str, Parameter],
    values: Terms,
    count: int,
) -> dict[str, CorePrior]:
    """Return the priors of the parameters that have many coefficients."""
    priors = {n: p.prior for n, p in parameters.items() if isinstance(p.prior, CorePrior)}
    probed = {n: p.prior for n, p in parameters.items() if isinstance(p.prior, Ridge | Smoothness)}
    if not probed:
        return priors
    assert isinstance(model, ImageModel)
    assert isinstance(data, Loss)
    wanted = {term for name in probed for term in parameters[name].basis.terms}
    probes = list(model.probes(terms, data, wanted, count))
    for name, prior in probed.items():
        basis = parameters[name].basis
        seen = (basis.adjoint(values[name], probe) for probe in probes)
        priors[name] = prior.planned(seen, basis.shape, data.variance, model.dtype)
    return priors
