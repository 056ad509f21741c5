"""From an observation to a result."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table

from reconstruction.constants import BACKGROUND_ACCURACY
from reconstruction.detection.catalog import known_in
from reconstruction.detection.moves import ADDITIONS, REVISIONS
from reconstruction.detection.scanner import Scanner
from reconstruction.detection.search import Search
from reconstruction.detection.state import Move, State
from reconstruction.imaging.canvas import Canvas, Drawing
from reconstruction.imaging.field import grid_around, grid_including
from reconstruction.imaging.methods import Picture, method_of
from reconstruction.imaging.own_method import OwnMethod
from reconstruction.imaging.settings import Settings
from reconstruction.model.data import Data
from reconstruction.model.diffuse import Diffuse
from reconstruction.model.empty_sky import EmptySky
from reconstruction.model.fit import refine
from reconstruction.model.layout import Layout
from reconstruction.numerics.blas import one_blas_thread
from reconstruction.posterior.measurements import Outcome
from reconstruction.posterior.photons import Spectrometer
from reconstruction.products.result import Result
from reconstruction.solvers.bootstrap import check_samples, resample
from telescope_sim.arrays import Floats
from telescope_sim.errors import InputError
from telescope_sim.files.notices import recorded_warnings
from telescope_sim.grid import Grid
from telescope_sim.instrument.instrument import assuming
from telescope_sim.modulation.matrix import DEFAULT_MEMORY
from telescope_sim.observation import Observation
from telescope_sim.observation.intervals import Intervals
from telescope_sim.observation.observation import with_warnings
from telescope_sim.sky.sky import Sky
from telescope_sim.sources.spectra import Spectrum

Progress = Callable[[int, int], None]


def reconstruct(
    observation: Observation | Iterable[Observation],
    *,
    method: str | OwnMethod = "direct-demodulation",
    iterations: int | None = None,
    grid: Grid | None = None,
    pixel: u.Quantity | None = None,
    background: str = "auto",
    false_alarm: float = 0.01,
    systematic: float | None = None,
    catalog: str | PathLike[str] | Table | Sky | SkyCoord | None = None,
    interval: u.Quantity | str | None = None,
    bootstrap: int = 0,
    seed: int = 0,
    memory: u.Quantity | float | None = None,
    progress: Progress | None = None,
    spectrum: Spectrum | None = None,
    moves: Sequence[Move] = (),
    background_accuracy: float = BACKGROUND_ACCURACY,
) -> Result:
    """Make an image, a source list and a background from counts.

    Every default is chosen from the data.

    Parameters
    ----------
    observation : Observation, or several to image together
    method : str or callable
        How the image is made; the source list is the same for all. "direct-demodulation" is the
        constrained solution on the whole grid, above the fitted diffuse emission. "model" only
        draws the fitted sources and emission. "paper" is the solver `direct_demodulation`, which
        finds its own diffuse emission. The others are "gauss-seidel", "richardson-lucy",
        "correlation" and "maximum-entropy". Your own function ``f(matrix, counts, background)`` is
        called for each band with a SciPy LinearOperator, and returns the flux of each pixel.
    iterations : int, optional
        The most that an iterative method may make. By default it goes on until it converges.
    grid : Grid, optional
        The default spans the well-exposed sky and all detections. Sources are sought wherever the
        detectors looked, whatever the grid.
    pixel : Quantity, optional
        The pixel of the default grid, which is else about a fifth of the narrowest FWHM.
    background : {"auto", "steady"}
        Whether the background may vary in time. Its level in each detector is always fitted.
    false_alarm : float
        The probability that noise gives a detection anywhere in the field.
    systematic : float, optional
        The relative error of the response, from 0 to 0.15. The default is to estimate it.
    catalog : path, Table, Sky or SkyCoord, optional
        Known positions, at which a source is detected more easily and gets its name.
        ``result.photometry`` has them all, detected or not. A column PHOTON_INDEX, or one of
        objects called SPECTRUM, states their spectra. Without a catalog, the target at which a
        telescope stares or rocks is a known position.
    interval : Quantity or "scan", optional
        Make ``result.photometry`` light curves, in intervals of this length or with a point for
        each scan. A scan ends at a gap of over an hour, and where one of several observations ends
        before the next.
    bootstrap : int
        The number of resamplings behind ``result.maps["ERROR"]``.
    seed : int
        Seeds the bootstrap; nothing else is random.
    memory : Quantity or bytes, optional
        What stored matrices may take, 1 GB by default. Larger ones are recomputed when needed.
    progress : callable, optional
        Called with (done, total) as the work proceeds.
    spectrum : PowerLaw, CutoffPowerLaw or another spectrum, optional
        The shape that turns counts into photons within each band, for all sources. The flux in each
        band stays free. By default each source's shape is fitted, and FLUX_ERR holds its doubt.
    moves : sequence of callable, optional
        Your own moves of the search, which propose further parts of the model.
    background_accuracy : float
        The relative error with which a BACKGROUND column, or else the blind detectors, give the
        level of the background. It sets the faintest source that a stare can find.

    Returns
    -------
    Result

    See Also
    --------
    Imager : the same for many draws of one observation.
    """
    settings = {name: given for name, given in locals().items() if name in vars(Settings())}
    if isinstance(observation, Iterable) and not isinstance(observation, str | Table):
        observation = Observation.join(observation)
    return Imager(observation, **settings).reconstruct(observation, progress=progress)


class Imager:
    """`reconstruct` with its matrices built once, for observations that differ only in counts.

    Parameters
    ----------
    observation : Observation
        Gives the instrument and the schedule; its counts are not used.
    **settings
        Those of `reconstruct`, but for `progress`.
    """

    def __init__(self, observation: Observation, **settings: object) -> None:
        if not isinstance(observation, Observation):
            kind = type(observation).__name__
            raise InputError(f"expected an Observation, not {kind}; Observation.read opens a file")
        with recorded_warnings() as self._catalog_warnings:
            self._settings = Settings.checked(**settings)
        check_samples(self._settings.bootstrap)
        self._instrument = observation.instrument
        if self._settings.spectrum is not None:
            self._instrument = assuming(self._instrument, self._settings.spectrum)
        self._observation = observation
        if not (observation.response.weight > 0).any():
            raise InputError("no row sees the sky: every detector is blind or has no exposure")
        self._intervals = self._intervals_of(observation)
        memory = self._settings.memory
        self._memory = DEFAULT_MEMORY if memory is None else memory
        layout = self._layout(1)
        self._catalog = known_in(layout, self._settings.catalog)
        self._seen = layout.response.columns(self._catalog.directions).sum(axis=0) > 0
        self._spectrometer = Spectrometer(self._instrument, layout.fitted, self._settings.spectrum)
        self._setups = {1: self._setup(layout)}

    @one_blas_thread()
    def reconstruct(self, observation: Observation, *, progress: Progress | None = None) -> Result:
        """Reconstruct `observation`, which must have the rows that the imager was built for."""
        self._check_same_rows(observation)
        observation = with_warnings(observation, self._catalog_warnings)
        settings, counter = self._settings, _Counter(progress, 2 + 2 * self._settings.bootstrap)
        setup, start = self._start(self._as_assumed(observation))
        outcome = self._search(start, counter)
        drawing = Drawing(outcome.fit, self._canvas_for(outcome, setup))
        error = self._bootstrap(drawing, setup, counter) if settings.bootstrap else None
        found = outcome, drawing, self._picture(drawing, counter), error
        return Result(observation, settings, self._instrument, self._intervals, *found)

    def _as_assumed(self, observation: Observation) -> Observation:
        """Return the observation with the response that it has to the assumed spectrum."""
        if self._settings.spectrum is None:
            return observation
        return replace(observation, instrument=self._instrument)

    def _intervals_of(self, observation: Observation) -> Intervals | None:
        """Return the intervals of the light curves, if any are asked for."""
        if length := self._settings.interval_length:
            return Intervals.lasting(observation, length)
        return Intervals.scans(observation) if self._settings.interval else None

    def _layout(self, finer: int) -> Layout:
        """Return the fitted rows, with steps of the motion so many times `finer` than usual."""
        period = self._intervals.of_row if self._intervals else None
        return Layout.of(self._as_assumed(self._observation), period, finer)

    def _setup(self, layout: Layout) -> "_Setup":
        """Build what serves all counts in a layout: the search's templates and the image's grid."""
        known = self._catalog.directions[self._seen]
        scanner = Scanner(layout.response, self._settings.false_alarm, self._memory, known)
        grid = self._settings.grid or self._default_grid(layout, scanner)
        spare = self._memory - scanner.nbytes
        canvas = Canvas.of(grid, layout, spare, self._memory)
        is_steady = self._settings.background == "steady"
        empty_sky = EmptySky.of(self._observation, layout, steady=is_steady)
        return _Setup(layout, empty_sky, scanner, canvas, spare)

    def _start(self, observation: Observation) -> tuple["_Setup", State]:
        """Return the empty sky, in rows that follow the motion as finely as its sources need."""
        usual = self._setups[1]
        state = self._empty_sky(Data.of(observation, usual.layout), usual)
        if (finer := usual.layout.fineness_for(state.peaks.ratios.max(initial=0))) == 1:
            return usual, state
        if finer not in self._setups:
            self._setups[finer] = self._refined(usual, self._layout(finer))
        setup = self._setups[finer]
        return setup, self._empty_sky(Data.of(observation, setup.layout), setup)

    def _refined(self, usual: "_Setup", layout: Layout) -> "_Setup":
        """Return the setup of a finer layout. The usual matrices serve if it has the same rows."""
        if not usual.layout.is_merged:
            return usual._replace(layout=layout)
        usual.scanner.release()
        return self._setup(layout)

    def _empty_sky(self, data: Data, setup: "_Setup") -> State:
        """Return the fit of what the background and the response are known to depend on."""
        size = self._settings.systematic
        model = setup.empty_sky.model(data, self._settings.background_accuracy, size)
        return State(
            refine(data, model), setup.scanner, self._settings.background == "steady", size
        )

    def _search(self, start: State, counter: "_Counter") -> Outcome:
        """Return the model of lowest score that the moves reach from a `start`."""
        search = Search([*ADDITIONS, *self._settings.moves], REVISIONS, counter.advance)
        state, converged = search.run(start)
        known = self._catalog, self._seen, self._spectrometer
        outcome = Outcome(state.final(), converged, search.trace, *known)
        # A window of the image may need half of the usual budget.
        if state.scanner and state.scanner.nbytes > self._memory / 2:
            state.scanner.release()
        counter.reach(1)
        return outcome

    def _picture(self, drawing: Drawing, counter: "_Counter") -> Picture:
        """Return the image, by the chosen method."""
        method, iterations = method_of(self._settings.method), self._settings.iterations
        options: dict[str, object] = {"iterations": iterations} if iterations else {}
        if method.windowed:
            options["on_window"] = counter.reach
        picture = method.make(drawing, **options)
        counter.reach(1)
        return picture

    def _bootstrap(self, drawing: Drawing, setup: "_Setup", counter: "_Counter") -> Floats:
        """Return the scatter of the image over new counts drawn from the fitted model."""
        fit, samples = drawing.fit, self._settings.bootstrap
        rng = np.random.default_rng(self._settings.seed)
        total, squares = np.zeros((2, drawing.canvas.grid.size))
        # Counts in lumps of the inflation have the mean and the variance of the fit.
        variance = None if fit.data.variance is None else fit.data.variance / fit.inflation
        lumps = (fit.mean.clip(0) if variance is None else fit.mean) / fit.inflation
        for _ in range(samples):
            drawn = resample(lumps, rng, variance)
            start = self._empty_sky(replace(fit.data, counts=drawn * fit.inflation), setup)
            again = self._search(start, counter).fit
            image = self._picture(replace(drawing, fit=again), counter).flux.sum(axis=0)
            total, squares = total + image, squares + image**2
        return np.sqrt(np.maximum((squares - total**2 / samples) / (samples - 1), 0))

    def _default_grid(self, layout: Layout, scanner: Scanner) -> Grid:
        """Return a grid that spans the well-exposed sky."""
        directions, exposure = scanner.exposure
        directions, beam = directions[exposure >= scanner.least_exposure], layout.response.narrowest
        return grid_around(directions, self._observation.frame, beam, self._settings.pixel)

    def _canvas_for(self, outcome: Outcome, setup: "_Setup") -> Canvas:
        """Return the usual canvas, enlarged if it is the default one and misses a detection."""
        if self._settings.grid is not None:
            return setup.canvas
        fit = outcome.fit
        sky = [each.directions for each in fit.model.parts_of(Diffuse)]
        sky.append(fit.points.directions[outcome.listed])
        grid = grid_including(setup.canvas.grid, np.concatenate(sky), fit.data.beam)
        if grid is setup.canvas.grid:
            return setup.canvas
        return Canvas.of(grid, setup.layout, setup.spare_memory, self._memory)

    def _check_same_rows(self, observation: Observation) -> None:
        """Refuse an observation whose instrument or schedule is not the imager's."""
        mine, other = self._observation, observation
        if other.response.axes is mine.response.axes:
            return
        same = (
            len(other) == len(mine)
            and np.array_equal(other.time, mine.time)
            and np.array_equal(other.channel_index, mine.channel_index)
            and np.allclose(other.response.axes, mine.response.axes, rtol=0, atol=1e-9)
            and other.instrument.to_dict() == mine.instrument.to_dict()
        )
        if not same:
            raise InputError(
                "this observation has another instrument or schedule than the imager was built "
                "for; build a new Imager, or call reconstruct"
            )


class _Setup(NamedTuple):
    """The rows that are fitted, and the matrices of the search and of the image for those."""

    layout: Layout
    empty_sky: EmptySky
    scanner: Scanner
    canvas: Canvas
    spare_memory: float  #: bytes that the scanner leaves to the canvas


@dataclass
class _Counter:
    """Reports progress in hundredths of some `stages`: each search, and each image."""

    progress: Progress | None
    stages: int
    done: float = 0.0

    def advance(self) -> None:
        """Count a round of a search, whose number of rounds is not known ahead."""
        self.reach(0.99 - 0.85 * (0.99 - self.done % 1))

    def reach(self, share: float) -> None:
        """Report the share of the present stage that is done. At 1, the next begins."""
        self.done = int(self.done) + share
        if self.progress is not None:
            self.progress(int(100 * self.done), 100 * self.stages)
