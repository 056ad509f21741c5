"""A model confronted with the data: its likelihood, its score, and the one fit of all its parts."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reconstruction import constants
from reconstruction.model.background import with_levels_raised
from reconstruction.model.data import Data
from reconstruction.model.linearized import Linearized
from reconstruction.model.model import Model, Prediction
from reconstruction.model.part import Part
from reconstruction.model.points import Points
from reconstruction.numerics.factor import cholesky
from reconstruction.numerics.sparse import Entries
from telescope_sim.arrays import Floats, Integers
from telescope_sim.compiled import kernel

#: Counts added to data and model alike, so that the likelihood is finite where both are zero.
PEDESTAL = 1e-5
# Expected counts below this share of the observed ones are as good as impossible.
_LEAST_MEAN = 1e-6


@dataclass(frozen=True, eq=False)
class Fit:
    """A model as it stands, with the likelihood and its derivatives there."""

    data: Data
    model: Model
    prediction: Prediction

    @classmethod
    def of(cls, data: Data, model: Model) -> "Fit":
        """Return a model's fit as it stands; `refine` would improve it."""
        return cls(data, model, model.predict(data))

    @property
    def points(self) -> Points:
        """The point sources of the model."""
        return self.model.points

    @property
    def mean(self) -> Floats:
        """The expected counts of each row."""
        return self.prediction.mean

    def counts_of(self, *parts: Part) -> Floats:
        """Return the counts that some of the model's parts add to each row."""
        counts = (self.prediction.counts[self.model.parts.index(part)] for part in parts)
        return sum(counts, np.zeros(len(self.data)))

    @property
    def background(self) -> Floats:
        """The expected counts that are not from the sky."""
        return self.counts_of(*(part for part in self.model.parts if part.is_background))

    @cached_property
    def steady_level(self) -> Floats:
        """The background, were it steady. Net counts have none, but their errors tell of it."""
        counts = self.background if self.data.variance is None else self.variance
        return self.data.evened(counts).clip(0)

    @cached_property
    def residuals(self) -> Floats:
        """The counts less their expectation."""
        return self.data.counts - self.mean

    @cached_property
    def variance(self) -> Floats:
        """The statistical variance of each row."""
        if self.data.variance is not None:
            return self.data.variance
        return np.maximum(self.mean, _LEAST_MEAN * self.data.counts) + PEDESTAL

    @cached_property
    def inflation(self) -> Floats:
        """The factor by which the model's scatter raises each variance."""
        return self.model.scatter.inflation if self.model.scatter else np.ones(len(self.data))

    @cached_property
    def without_scatter(self) -> "Fit":
        """The same counts, judged by their statistical errors alone."""
        return replace(self, model=replace(self.model, scatter=None))

    @cached_property
    def weights(self) -> Floats:
        """One over the whole variance of each row."""
        return 1 / (self.variance * self.inflation)

    @cached_property
    def chi_squared(self) -> float:
        """The weighted sum of the squared residuals."""
        return float(self.weights @ self.residuals**2)

    @cached_property
    def deviance(self) -> float:
        """Minus twice the log likelihood, less that of a perfect fit."""
        if self.data.variance is not None:
            return self.chi_squared
        return poisson_deviance(self.data.counts, self.mean, self.inflation)

    @cached_property
    def misfit(self) -> float:
        """How much of the deviance a better model could remove, beyond any chance."""
        return self.beyond_chance(min(self.chi_squared, self.deviance))

    def beyond_chance(self, statistic: float) -> float:
        """Return by how much a chi-squared of the live rows is above what noise could give."""
        rows = self.data.live_rows
        return max(statistic - rows - constants.CHANCE_SIGMA * math.sqrt(2 * rows), 0.0)

    @cached_property
    def dispersion(self) -> float:
        """The factor by which the `misfit` raises the variance of the residuals."""
        return 1 + self.misfit / max(self.data.live_rows, 1)

    def precision_for(self, tolerance: float) -> float:
        """Return the gain at which to end its steps, if a small and right model has a `tolerance`.

        A model that lacks much is soon changed, and not worth polishing.
        """
        return max(tolerance * self.model.coarseness, constants.ROUGH_SHARE * self.misfit)

    @cached_property
    def objective(self) -> float:
        """The deviance plus the priors: what the parameters make least."""
        pairs = zip(self.model.parts, self.prediction.deviations, strict=True)
        return self.deviance + sum(
            float(own @ own) / part.size**2 for part, own in pairs if len(own)
        )

    @cached_property
    def cost(self) -> float:
        """Minus twice the log of the marginal likelihood, plus the prices of the parts.

        The values that have priors are integrated out, by Laplace's method. That adds the Occam
        term ``ln det(H) - ln det(P)``, where P is the precision of their prior and H that of their
        posterior.
        """
        model, priors = self.model, [(each.prior, each.size) for each in self.model.parts]
        cost = self.objective + sum(part.price for part in model.parts)
        cost += model.scatter.cost if model.scatter else 0
        if not any(prior for prior, _ in priors):
            return cost
        for prior, size in priors:
            cost += 2 * prior.rank * math.log(size) - prior.log_determinant if prior else 0
        # The determinant is that of the values with priors, while the others are held.
        is_free = np.concatenate(
            [np.full(len(each.values), not each.prior) for each in model.parts]
        )
        free, information = np.flatnonzero(is_free), self.linear.parts
        roots = information.whitened(np.arange(len(is_free))[:, None] == free)
        return cost + information.log_determinant + float(np.linalg.slogdet(roots.T @ roots)[1])

    @cached_property
    def linear(self) -> Linearized:
        """The model linearised here, against which points are sought and fitted."""
        weights, residuals = [self.weights], [self.residuals]
        for part, deviations in zip(self.model.parts, self.prediction.deviations, strict=True):
            if len(deviations):
                weights.append(np.full(len(deviations), part.size**-2))
                residuals.append(-deviations)
        return Linearized(self.data, self.prediction, *map(np.concatenate, (weights, residuals)))

    @cached_property
    def unexplained(self) -> Floats:
        """The residuals after one more linear step; a fit on a ridge never quite converges."""
        return self.linear.unexplained(self.linear.residuals[:, None].copy())[: len(self.data), 0]

    @cached_property
    def effective_parameters(self) -> list[float]:
        """For each part, how many of its values the data set, and not its prior."""
        parts, deviations = self.model.parts, self.prediction.deviations
        if not any(map(len, deviations)):
            return [len(part.values) for part in parts]
        ends = np.cumsum([len(each) for each in deviations])
        held = np.split(self.linear.parts.leverages(len(self.data)), ends[:-1])
        return [len(part.values) - each.sum() for part, each in zip(parts, held, strict=True)]

    @cached_property
    def freedom(self) -> float:
        """The degrees of freedom."""
        of_points = self.points.flux.size + 2 * np.count_nonzero(~self.points.held)
        return max(float(self.data.live_rows - of_points - sum(self.effective_parameters)), 1.0)

    @cached_property
    def snr_squared(self) -> Floats:
        """The squared signal-to-noise ratio of each point, were all else known."""
        seen = self.prediction.points
        signal = self.weights[seen.rows] * seen.counts**2
        return np.bincount(seen.source, signal, len(self.points)).astype(float)

    @cached_property
    def aperture_snr_squared(self) -> Floats:
        """The part of `snr_squared` from within one FWHM of the axis, if the slats leak."""
        if not self.data.layout.response.leaks:
            return self.snr_squared
        seen = self.prediction.points
        axes = seen.looks.middle[:, seen.rows].reshape(3, 3, -1)
        x, y, along = np.einsum("ake,ek->ae", axes, self.points.directions[seen.source])
        signal = self.weights[seen.rows] * seen.counts**2 * (np.maximum(abs(x), abs(y)) < along)
        return np.bincount(seen.source, signal, len(self.points)).astype(float)

    @cached_property
    def distinct_snr_squared(self) -> Floats:
        """The `snr_squared` that is left to each point when the brighter ones are fitted too."""
        order = np.argsort(-self.snr_squared)
        places, upper = self.points.index[order].ravel(), self.linear.equations.plain
        gram = upper[np.minimum.outer(places, places), np.maximum.outer(places, places)]
        roots = np.empty(len(places))
        roots[places] = cholesky(gram, gram.diagonal().copy()).diagonal()
        return ((self.points.flux * roots[self.points.index[:, :-2]]) ** 2).sum(axis=1)

    def covariance(self, index: Integers) -> Floats:
        """Return the covariance of parameters of the points: (..., n, n) for `index` (..., n)."""
        return self.linear.covariance_of(index)

    def covariance_of(self, part: Part) -> Floats:
        """Return the covariance of the values of a part."""
        return self.linear.products(
            np.arange(self.model.size)[:, None] == self.model.index_of(part)
        )

    @cached_property
    def total_flux_covariance(self) -> Floats:
        """The covariance of the points' fluxes, each summed over the groups; shape (n, n).

        A group in which no row sees a point has an arbitrary variance. It is left out of the sum,
        unless the point is seen in none.
        """
        (count, each), whole = self.points.index.shape, self.linear.covariance
        seen = self.linear.equations.plain.diagonal()[self.points.index[:, :-2]] > 0
        seen |= ~seen.any(axis=1, keepdims=True)
        of_flux = whole.reshape(count, each, count, each)[:, :-2, :, :-2]
        return np.einsum("ia,iajb,jb->ij", seen, of_flux, seen)

    @cached_property
    def flux_correlations(self) -> Floats:
        """The squared correlations of the errors of those fluxes."""
        shared = self.total_flux_covariance
        return shared**2 / np.outer(shared.diagonal(), shared.diagonal())

    @cached_property
    def spectral_misfits(self) -> Floats:
        """By how much the deviance would rise if a point had the assumed spectrum, for each.

        Its position is held, since a flux that trades with the position could else vanish.
        """
        flux, spectrum = self.points.flux, self.data.layout.spectrum
        if len(spectrum) == 1:
            return np.zeros(len(flux))
        both = np.zeros((*self.points.index.shape, 2))
        both[:, :-2, 0], both[:, :-2, 1] = flux, spectrum
        gram = both.mT @ np.linalg.solve(self.covariance(self.points.index), both)
        return (gram[:, 0, 0] - gram[:, 0, 1].clip(0) ** 2 / gram[:, 1, 1]).clip(0)

    @cached_property
    def count_correlations(self) -> Floats:
        """How alike the counts of each two points are, from 0 to 1."""
        return self.prediction.points.columns().correlations(self.weights)

    def amplitude_of(self, counts: Floats) -> tuple[float, float]:
        """Return the best factor on further `counts`, and that over its error, all else fitted."""
        column = Entries.of(counts[:, None])
        information, score = (each.item() for each in self.linear.probe(column)[:2])
        return (score / information, score / information**0.5) if information > 0 else (0.0, 0.0)


def refine(data: Data, model: Model, tolerance: float = constants.TOLERANCE) -> Fit:
    """Return the fit of all parameters and sizes, to within about `tolerance` in the deviance."""
    return improved(_first_fit(data, model), tolerance)


def _first_fit(data: Data, model: Model) -> Fit:
    """Return the fit from which to refine a model.

    Poisson weights have no bound where a model expects nothing, and its steps then crawl. So a
    start that expects negative counts is first fitted with the counts for their own variances, and
    its background is raised above zero.
    """
    fit = Fit.of(data, model)
    if data.variance is None and fit.mean.min() < -PEDESTAL:
        rough = refine(replace(data, variance=data.counts + 1), model)
        fit = Fit.of(data, with_levels_raised(data, rough.model, -2 * rough.mean))
    return fit


def improved(fit: Fit, tolerance: float) -> Fit:
    """Return what `refine` does, from a fit that may have its derivatives already.

    Each round linearises the parts, fits the points against them in compiled code, and then sets
    the widths of the priors by their marginal likelihood.
    """
    for _ in range(constants.MOST_STEPS):
        enough = fit.precision_for(tolerance)
        stepped = _descend(fit, enough) if fit.linear.gain > enough else fit
        gain = fit.objective - stepped.objective
        # Sizes are judged from the values, which must be near their best for that.
        if gain < max(enough, math.sqrt(len(fit.data))):
            resized, of_sizes = _resized(stepped, fit)
            if stepped is fit and of_sizes < enough / 2:
                break  # This fit has its information already.
            stepped, gain = resized, gain + of_sizes
        fit = stepped
        if gain < enough / 2:
            break
    return fit


def _descend(fit: Fit, tolerance: float) -> Fit:
    """Return the fit after its points are fitted against the linearised parts.

    Parts that are far from linear may take only some of their step, as then do the points.
    """
    # While the parts are far from their best, their linearisation is not worth a precise fit.
    refit = fit.linear.descend(max(tolerance, fit.linear.gain_of_parts))
    if refit.gain < tolerance / 2:
        return fit
    part_step = fit.linear.part_step(refit)
    for share in constants.STEP_SHARES:
        model = fit.model.adjusted(fit.points.towards(refit.points, share), share * part_step)
        if (trial := Fit.of(fit.data, model)).objective < fit.objective:
            return trial
    return fit


def _resized(fit: Fit, before: Fit) -> tuple[Fit, float]:
    """Return the fit with better sizes of its priors and its scatter, and about what they gain.

    The marginal likelihood is greatest where the squared size is the sum of the squared deviations
    over the number that the data set (MacKay 1992). That number is taken from the fit `before`.
    """
    if not (fit.model.scatter or any(part.is_sized for part in fit.model.parts)):
        return fit, 0.0
    parts, scatter, gain = list(fit.model.parts), fit.model.scatter, 0.0
    for i, (part, deviations) in enumerate(zip(parts, fit.prediction.deviations, strict=True)):
        if part.prior and part.is_sized and deviations.any():
            count = before.effective_parameters[i] - len(part.values) + part.prior.rank
            size = math.sqrt(deviations @ deviations / count) if count > 0 else part.size
            size = float(np.clip(size, *part.sizes))
            parts[i] = replace(part, size=size)
            gain += 2 * count * math.log(size / part.size) ** 2
    if scatter:
        wider = scatter.refitted(fit.data, fit.residuals, fit.variance, before.freedom)
        change = np.log((wider.inflation if wider else 1) / scatter.inflation)
        gain += float(change @ change) / 2
        scatter = wider
    if gain < constants.TOLERANCE:
        return fit, 0.0
    return replace(fit, model=Model(fit.points, tuple(parts), scatter)), gain


@kernel
def poisson_deviance(counts: Floats, mean: Floats, inflation: Floats) -> float:
    """Return twice the log likelihood ratio of a perfect model to this one (Cash 1979).

    Where the mean is impossibly low it goes on as a parabola, so that a fit can recover.
    """
    total = 0.0
    for row in range(len(counts)):
        bounded = max(mean[row], _LEAST_MEAN * counts[row])
        seen, expected, below = counts[row] + PEDESTAL, bounded + PEDESTAL, bounded - mean[row]
        half = expected - seen + seen * math.log(seen / expected)
        total += (half + below * (seen - expected + below / 2) / expected) / inflation[row]
    return 2 * total
