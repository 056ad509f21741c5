"""The move that gives sources light curves.

What varies in a source need not have the spectrum of what stays. So each curve has a spectrum of
its own if the counts call for one, and a source may have several curves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from reconstruction.constants import BRIGHT, PART_PRICE, PROGRESS, REFIT_SHARE
from reconstruction.detection.state import Proposal, State
from reconstruction.model.curves import Series, better_curve
from reconstruction.model.data import Data
from reconstruction.model.fit import Fit
from reconstruction.model.model import Model
from reconstruction.model.variability import Variability
from reconstruction.numerics.sparse import factors_by
from telescope_sim.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class _Sightings:
    """The rows that see one point, with its counts per unit flux in them and their weights."""

    data: Data
    rows: Integers
    pattern: Floats
    weights: Floats

    def counts(self, flux: Floats, heights: Floats | float = 1.0) -> Floats:
        """Return the counts of a `flux` in each band, times some `heights` in each row."""
        return self.pattern * flux[self.data.group[self.rows]] * heights

    def counts_of(self, curve: Variability | None) -> Floats:
        """Return the counts of a curve, less those of its mean in each band."""
        if curve is None:
            return np.zeros(len(self.rows))
        return self.centered(self.counts(curve.level, curve.height(self.data, self.rows)))

    def centered(self, counts: Floats) -> Floats:
        """Return some counts, less those of the steady flux that fits them best."""
        return counts - self.counts(self.factors(self.pattern, counts))

    def factors(self, shape: Floats, counts: Floats) -> Floats:
        """Return for each band the factor on a `shape` that fits some counts best."""
        return factors_by(self.data.group[self.rows], shape, counts, self.weights, self.data.groups)

    def series(self, level: Floats, counts: Floats) -> Series:
        """Return some counts in units of those that a flux of `level` in each band gives."""
        return Series.of(self.data, self.rows, self.weights, self.counts(level), counts).centered()

    def most_variable(self, counts: Floats) -> Floats:
        """Return a flux that is zero but in the band where some counts vary most."""
        group = self.data.group[self.rows]
        order = np.argsort(group, kind="stable")
        bands = np.split(order, np.searchsorted(group[order], range(1, self.data.groups)))
        series = [
            Series.of(self.data, self.rows[k], self.weights[k], self.pattern[k], counts[k])
            for k in bands
        ]
        best = int(np.argmax([each.centered().structure() for each in series]))
        # Any scale would do. That of the scatter keeps the size of a curve within its bounds.
        _, _, values, weights = series[best].centered()
        return np.eye(len(bands))[best] * np.sqrt(weights @ values**2 / (weights.sum() or 1))


def vary_sources(state: State) -> Iterator[Proposal]:
    """Add, redraw or drop the light curves of each point, the brightest first."""
    yield from _curves(state.fit, state.weights, state.term_penalty)


def scatter_to_curves(state: State) -> Iterator[Proposal]:
    """Put light curves in place of the scatter or the jitter, which hide quick changes.

    All detectors see the same flicker. As scatter it is taken to be independent in each, and what
    they have in common then looks like flares and bursts.
    """
    if plain := state.without_scatter_or_jitter:
        for each in _curves(plain, plain.weights, 0):
            if each.promise > REFIT_SHARE * (plain.cost - state.fit.cost):
                yield each._replace(change=f"{each.change} in place of scatter")


def with_hinted_curves(fit: Fit) -> Model:
    """Return the model with light curves too weak to be listed, which yet could bias a position."""
    steady = np.setdiff1d(np.arange(len(fit.points)), fit.model.variable)
    hinted = _curves(fit, fit.weights, 0, steady, PART_PRICE / 2)
    return next((each.model for each in hinted), fit.model)


def _curves(
    fit: Fit,
    weights: Floats,
    term_penalty: float,
    among: Integers | None = None,
    least: float = PART_PRICE,
) -> Iterator[Proposal]:
    """Yield the light curves that are best under some `weights`, if they differ from the fit's.

    They are sought `among` some points, or all, and a new one must gain the `least`.
    """
    residuals, gains = fit.residuals.copy(), {}
    model, seen, flux = fit.model, fit.prediction.points, fit.points.flux.copy()
    among = np.arange(len(flux)) if among is None else among
    for i in among[np.argsort(-fit.snr_squared[among])].tolist():
        old = [each for each in fit.model.parts_of(Variability) if each.owner == i]
        if not old and fit.snr_squared[i] < BRIGHT * fit.dispersion:
            continue
        rows, counts = seen.of(i)
        own = _Sightings(fit.data, rows, seen.per_flux[0, seen.entries_of(i)], weights[rows])
        mean = own.factors(own.pattern, counts + residuals[rows])
        left, new, gain = own.centered(residuals[rows]), list[Variability](), 0.0
        # One band has room for only one curve, and so on.
        for curve in [*old, None][: fit.data.groups]:
            left = left + own.counts_of(curve)
            steady = None if new or old else mean.clip(0)
            curve, of_curve = _better(own, i, left, curve, steady, term_penalty, least)
            left, gain = left - own.counts_of(curve), gain + of_curve
            new += filter(None, [curve])
        if gain > PROGRESS:
            model, gains[i] = model.without_parts(*old).with_parts(*new), gain
            # The curves need not average to zero.
            heights = (own.counts(each.level, each.height(fit.data, rows)) for each in new)
            flux[i] = mean - own.factors(own.pattern, sum(heights, 0 * left))
            # What these curves explain is not left for the neighbours to explain again.
            residuals[rows] = left
    if gains:
        model = replace(model, points=replace(fit.points, flux=flux))
        places = fit.points.directions[list(gains)]
        yield Proposal(model, "light curves of {}", sum(gains.values()), places=places)


def _better(
    own: _Sightings,
    owner: int,
    counts: Floats,
    old: Variability | None,
    steady: Floats | None,
    term_penalty: float,
    least: float,
) -> tuple[Variability | None, float]:
    """Return the curve that suits some counts best, which may be `old` or none, and its gain.

    A new one starts from the point's `steady` spectrum if given, or from the band that varies most.
    """
    bands, price = own.data.groups, old.price if old else PART_PRICE
    # A spectrum of its own must gain what noise does as seldom as it gains the price of a part.
    of_spectrum = float(special.chdtri(bands - 1, special.chdtrc(1, PART_PRICE)))
    level = old.level if old else steady
    if (
        bands > 1
        and not old
        and (level is None or not own.series(level, counts).has_structure(least))
    ):
        level, price = own.most_variable(counts), PART_PRICE + of_spectrum
    assert level is not None
    fields = {"owner": owner, "level": level, "price": price}
    new, gain = better_curve(
        Variability, own.series(level, counts), old, term_penalty, least, **fields
    )
    gain -= (price - PART_PRICE) * bool(new and not old)
    if old and gain <= PROGRESS:
        new, gain = old, 0.0
    if new and bands > 1:
        shape = own.centered(own.pattern * new.height(own.data, own.rows))
        other = replace(new, level=own.factors(shape, counts), price=PART_PRICE + of_spectrum)
        # The prior shrinks a curve, and a spectrum must not gain by merely undoing that.
        before = own.counts_of(new)
        scale = own.weights @ (before * counts) / (own.weights @ before**2 or np.inf)
        misfits = (counts - scale * before) ** 2 - (counts - own.counts_of(other)) ** 2
        fall = float(own.weights @ misfits)
        if scale > 0 and fall > other.price - new.price:
            gain += fall - other.price + new.price
            new = replace(other, level=other.level / scale)
    return (new, float(gain)) if old or gain > 0 else (None, 0.0)
