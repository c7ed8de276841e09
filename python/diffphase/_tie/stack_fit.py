"""One round of `nonlinear`: a fit with fixed priors, from which the priors are then learned."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from .. import _core
from .._arrays import Array, native
from .._inference.bases import Pixels
from .._inference.evidence import STRONG
from .._inference.fit import Schedule, fit
from .._inference.model import Terms, added
from .._inference.parameters import CorePrior, Gaussian, Parameter
from .._inference.posterior import Posterior
from .background import Background, GaussianPosterior, find_background
from .noise import StackData
from .power_spectra import PowerSpectra
from .progress import report_step
from .settings import Settings
from .stack_model import StackModel
from .transparency import aberrations, more_absorption, without_aberration
from .weak_object import WeakObject
from .wiener import WienerFilter, responses

_CROWDING = 3.0  # A flat background leaves all of the phase's power to a part of the frame.
_HELD = 0.3  # of the background's mean precision acts on a typical mode
_QUIETEST = 0.3  # of the noise at the frequencies that hold the signal
_UNALIASED = 0.15  # cycles a bin


@dataclass(frozen=True, eq=False)
class StackEstimate:
    """The unknowns and their priors after a round. Figures of the phase are radians rms."""

    x: Array
    """The coefficients of the phase, the log-amplitude and the log-gain."""
    nominal: dict[str, Array]
    """The model's terms without the parameters."""
    data: StackData
    spectra: PowerSpectra
    absorption_ratio: float
    values: dict[str, Array] = field(default_factory=dict)
    """Of the instrument's parameters that are free."""
    stds: dict[str, Array] = field(default_factory=dict)
    candidates: frozenset[str] = frozenset()
    """Those that were not free in this round, but had the evidence.

    They need it twice in a row, since an unfinished fit shows some by chance.
    """
    background: Background | None = None
    phase: Array | None = None
    """On the binned frame."""
    change: float = math.inf
    variances: Array | None = None
    """Of the phase's error, in each ring."""
    iterations: int = 0

    @property
    def size(self) -> float:
        return 0.0 if self.phase is None else float(self.phase.std())

    @property
    def error(self) -> float:
        return 0.0 if self.variances is None else math.sqrt(self.variances.sum())


@dataclass(frozen=True, eq=False)
class StackFit:
    """What stays fixed at one binning."""

    model: StackModel
    parameters: dict[str, Parameter]
    linear: WeakObject
    settings: Settings
    threads: int

    def terms(self, estimate: StackEstimate) -> dict[str, Array]:
        """Return the model's terms."""
        changes = (self.parameters[n].basis.forward(v) for n, v in estimate.values.items())
        return added(estimate.nominal, *changes, {"images": estimate.x.view(np.float32)})

    def improved(self, estimate: StackEstimate, steps: int) -> StackEstimate:
        """Return the estimate after one round of at most so many steps."""
        model, grid, background = self.model, self.model.grid, estimate.background
        model.terms, model.absorption_ratio = estimate.nominal, estimate.absorption_ratio
        # A strong object mixes frequencies, so the quietest must not weigh far more than the rest.
        signal = self.linear.signal_in(grid.rings.radius) * grid.shares
        usual = np.average(estimate.spectra.at(grid.rings.radius)[1], weights=signal + 1e-300)
        spectra = estimate.spectra.tempered(_QUIETEST * usual)
        model.linearise(self.terms(estimate), estimate.data, spectra)
        wiener = self._wiener(replace(estimate, spectra=spectra), _CROWDING)
        held = background.precision(grid) if background else np.zeros_like(grid.shares)
        covariance = wiener.covariance(_HELD * held)
        resolved = wiener.resolved(covariance) * self.linear.free[:, None]

        if self.linear.free[2]:
            model.allow_for_gain(wiener, covariance)

        # The object follows a change of the instrument only slowly, which the steps must allow for.
        model.background = background.weights if background else None
        model.weight_of_changes = wiener.unexplained(covariance, 0.5)
        estimate = self._minimised(estimate, self._prior(wiener, held, resolved), steps)
        model.background, model.weight_of_changes = None, wiener.unexplained(covariance, 0.95)
        estimate, pull = self._with_freedoms(estimate)

        plain = self._wiener(replace(estimate, spectra=spectra), 1.0)
        estimate = self._with_priors(estimate, wiener, covariance, resolved)
        estimate = self._with_background(estimate, plain, pull)
        variances = self._variances(estimate, wiener, held)
        return self._with_aberrations(replace(estimate, variances=variances), wiener, resolved)

    @property
    def _moved_terms(self) -> set[str]:
        return {term for parameter in self.parameters.values() for term in parameter.basis.terms}

    def _wiener(self, estimate: StackEstimate, crowding: float) -> WienerFilter:
        grid, free = self.model.grid, self.linear.free
        radius = grid.rings.radius
        densities, noise = estimate.spectra.at(radius)
        densities[0] *= crowding
        # Uneven light is not periodic, so it needs shorter periods here than it has.
        cycles = np.maximum(radius * max(grid.frame.shape), 1)
        densities[2 if free[2] else 1] += self.linear.vignetting / cycles**4
        weak = self.model.transfer.weak * grid.bin_response
        response = responses(weak, estimate.absorption_ratio, free)
        precision = estimate.data.plane_weights[:, None] / noise
        return WienerFilter(response * (radius > 0), precision, densities)

    def _prior(self, wiener: WienerFilter, held: Array, resolved: Array) -> CorePrior:
        grid, free = self.model.grid, self.linear.free
        # Objects escape the background's penalty, so their detail must not be slowed by it.
        felt = _HELD + 1 / (1 + (grid.rings.radius * max(grid.frame.shape) / 4) ** 4)
        inverse = wiener.covariance(held * felt) * np.outer(free, free)
        stiffness = wiener.prior_precision.copy()
        # Of the means only the phase's is free, to place the background.
        inverse[0], stiffness[0] = 0, 0
        inverse[0, 0, 0] = 1 / (held[0] + wiener.prior_precision[0, 0]) if held[0] else 0
        stiffness = native(stiffness * grid.area, self.model.dtype)
        inverse = native(inverse / grid.area, self.model.dtype)
        count = float(np.sum(resolved * grid.modes))
        return CorePrior(_core.spectral_prior(grid.rings.index, stiffness, inverse, count), 1.0)

    def _minimised(self, estimate: StackEstimate, prior: CorePrior, steps: int) -> StackEstimate:
        images, where = estimate.x.view(np.float32), "{} x {} pixels"
        parameters = {"images": Parameter(Pixels("images", images.shape), prior)}
        for name, std in estimate.stds.items():
            declared = self.parameters[name]
            assert isinstance(declared.prior, Gaussian)
            parameters[name] = replace(declared, prior=Gaussian(std, lower=declared.prior.lower))
        schedule = Schedule(
            steps,
            negligible=1e-4,
            memory=4 if self.model.grid.size > 1 << 16 else 8,
            max_step=1.0,
            threads=self.threads,
            on_step=lambda: report_step(where.format(*self.model.grid.binned_frame)),
        )
        start = estimate.values | {"images": images}
        found = fit(self.model, estimate.data, parameters, schedule, start)
        values, count = dict(found.values), estimate.iterations + max(found.iterations, 1)
        x = values.pop("images").view(np.complex64)
        return replace(estimate, x=x, values=values, iterations=count)

    def _with_freedoms(self, estimate: StackEstimate) -> tuple[StackEstimate, Array]:
        """Free the parameters that the data pay for. Also return the data's pull on the phase."""
        model, parameters, terms = self.model, self.parameters, self.terms(estimate)
        by_term = model.evaluate(terms, estimate.data, self._moved_terms).gradients
        pull = by_term["images"].view(np.complex64)[0] / np.float32(-model.grid.area)
        if not parameters:
            return estimate, pull
        values = {n: np.zeros(p.basis.shape) for n, p in parameters.items()} | estimate.values
        gradients = {n: p.basis.adjoint(values[n], by_term) for n, p in parameters.items()}
        for name, parameter in parameters.items():  # A push against a bound is no evidence.
            assert isinstance(parameter.prior, Gaussian)
            blocked = (values[name] <= parameter.prior.lower) & (gradients[name] > 0)
            gradients[name] = np.where(blocked, 0, gradients[name])
        found = Posterior(model, estimate.data, terms, parameters, values, lambda: gradients, 1.0)
        paying = {name for name, factor in found.evidence.items() if factor > STRONG}
        stds = {
            name: np.maximum(std, estimate.stds.get(name, 0) / 3).clip(1e-4)
            for name, std in found.prior_stds.items()
            if name in estimate.stds or name in paying & estimate.candidates
        }
        candidates = frozenset(paying - estimate.stds.keys())
        values = {name: values[name] for name in stds}
        return replace(estimate, values=values, stds=stds, candidates=candidates), pull

    def _with_priors(
        self, estimate: StackEstimate, wiener: WienerFilter, covariance: Array, resolved: Array
    ) -> StackEstimate:
        grid, linear, x, ratio = self.model.grid, self.linear, estimate.x, estimate.absorption_ratio
        if linear.free[1]:
            precisions = wiener.prior_precision.T
            unsure = (1 - resolved[0]) / precisions[0] * grid.modes
            more = more_absorption(
                grid, x, ratio, resolved[1] * precisions[1], unsure, linear.broad
            )
            x[1] -= np.float32(more) * x[0]
            x[1, 0, 0], ratio = 0, ratio + more
        powers = np.array([grid.power(one) for one in x])
        powers[0] /= resolved[0] + (1 - resolved[0]) * _CROWDING
        spectra = estimate.spectra.with_images(grid.rings.radius, powers, resolved * grid.modes)
        residuals = self.model.residuals
        offsets = residuals.mean(axis=(1, 2)) if self.settings.match_flux else residuals.mean()
        data, spectra = estimate.data.learned(
            residuals, spectra.within(linear.contrasts), wiener, covariance, linear.white_noise
        )
        # The background must not talk the phase's power down, nor the noise up, to suit itself.
        spectra = spectra.bounded(_UNALIASED / grid.binning, linear.spectra)
        nominal = added(estimate.nominal, {"flux": -np.asarray(offsets, float)})
        return replace(
            estimate, data=data, spectra=spectra, absorption_ratio=ratio, nominal=nominal
        )

    def _with_background(
        self, estimate: StackEstimate, plain: WienerFilter, pull: Array
    ) -> StackEstimate:
        grid, x, earlier = self.model.grid, estimate.x, estimate.phase
        phase, covariance = grid.image(x[0]), plain.covariance()
        density = np.maximum(
            *(s.at(grid.rings.radius)[0][0] for s in (estimate.spectra, self.linear.spectra))
        )
        gaussian = GaussianPosterior(
            density * grid.unaliased(0.7 * grid.rings.radius),
            covariance[:, 0, 0] * (grid.rings.radius > 0),
            plain.resolved(covariance)[0],
            pull,
        )
        sign = -1 if self.settings.absorption_ratio else None  # X-rays are faster in matter.
        background, level = find_background(grid, x[0], phase, gaussian, sign, estimate.background)
        x[0, 0, 0] -= level
        phase = phase[grid.window] - np.float32(level)
        change = math.inf if earlier is None else float((phase - earlier).std())
        return replace(estimate, background=background, phase=phase, change=change)

    def _variances(self, estimate: StackEstimate, wiener: WienerFilter, held: Array) -> Array:
        """The background holds its own phase, and an object's at periods longer than the object."""
        grid, eigenvalue = self.model.grid, self.model.grid.rings.eigenvalue
        assert estimate.background is not None
        share = float(estimate.background.flat.mean())
        power = grid.shares / wiener.prior_precision[:, 0]
        own = np.argmin(np.abs(eigenvalue - power @ eigenvalue / power.sum() / 4))
        inside = np.minimum(held, 1 / wiener.covariance()[own, 0, 0])
        variances = (1 - share) * wiener.covariance(inside) + share * wiener.covariance(held)
        return np.asarray(variances[:, 0, 0] * grid.shares)

    def _with_aberrations(
        self, estimate: StackEstimate, wiener: WienerFilter, resolved: Array
    ) -> StackEstimate:
        """Move what the log-amplitude shows of a focus or spherical aberration into the optics."""
        settings, grid, optics = self.settings, self.model.grid, self.model.optics
        if not (
            settings.follows_focus and self.linear.free[1] and self.linear.is_sampled(grid.binning)
        ):
            return estimate
        # From one side of the focus, the errors of phase and absorption mimic a defocus.
        if np.ptp(np.sign(estimate.nominal["defocus"])) < 2:
            return estimate
        paraxial, steep, spherical = optics.pupil_modes(grid.rings.radius**2)
        modes = [optics.obliquity * (paraxial + estimate.nominal["steepness"] * steep)]
        modes += [spherical] * (not settings.optics.spherical and len(estimate.data.roots) > 2)
        amounts = aberrations(grid, estimate.x, np.array(modes), resolved[:2].min(axis=0))
        if not amounts.any():
            return estimate
        changes: Terms = dict(zip(("defocus", "spherical"), amounts[:, None], strict=False))
        x = without_aberration(grid, estimate.x, amounts @ np.array(modes))
        return replace(estimate, x=x, nominal=added(estimate.nominal, changes))
