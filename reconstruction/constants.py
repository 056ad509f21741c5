"""The numbers that shape the model, its priors, the search and the errors, each with its reason.

Those that only tune the speed or the rounding of one routine stand beside that routine.

A *beam* is the narrowest FWHM of the instrument. Prices and tolerances are in units of deviance.
Where a reason names an experiment, ``slatscope validate --only NAME`` shows what a change does.
"""

# ---- The rows that are fitted
#: From this many rows on, consecutive ones that look the same way are added up. Fewer are quick.
MERGE_FROM = 30_000
#: A merged row moves by less than this many beams. Its transmission is then wrong by under a
#: quarter of that, and only within that distance of a ridge or an edge.
MERGED_MOTION = 1 / 20
#: It also lasts less than this share of the observing time, so that a flare stays resolved.
MERGED_TIME = 1 / 2000
#: It spans at most about so many radians of an orbit, so that it holds no occultation.
MERGED_ORBIT = 0.25
#: Those steps, and the usual ones in which motion is followed, leave a chi-squared of about 1 in a
#: source of this many sigma. That goes as the cube of the step, which is halved for brighter ones.
USUAL_SIGMA = 300.0
#: The same if no rows are merged and all slats are ideal, so that the motion has a closed form. It
#: is half of the least that a place in a survey allows, whose bins are half a beam long.
EXACT_SIGMA = 3000.0
#: A channel that should have this many counts and has none was off: the chance is 1e-11.
SURE_COUNTS = 25.0

# ---- The fit
#: A fit ends when a step gains less than this, which moves no parameter by a third of its error.
TOLERANCE = 0.1
#: The same for a fit that is reported: a tenth of an error.
FINAL_TOLERANCE = 0.005
#: And for one that only tells which points to drop: an error, where the threshold is over four.
ROUGH_TOLERANCE = 1.0
#: The tolerance is shared by this many parameters: those of ten points.
PARAMETERS_PER_TOLERANCE = 30
#: A fit also ends when a step gains less than this share of a misfit that it cannot remove.
ROUGH_SHARE = 0.005
#: Fits that converge do so in under ten steps, or some tens with diffuse emission.
MOST_STEPS = 40
#: The shares of a step that are tried in turn.
STEP_SHARES = (1.0, 0.35, 0.08)
#: A step moves a point by at most this many beams, beyond which its slopes have all changed.
STRIDE = 0.5
#: A step changes a logarithm by at most this much, beyond which it is far from linear.
MOST_LOG_STEP = 1.5
#: What lies within this many standard deviations is put down to chance, wrongly once in 700.
CHANCE_SIGMA = 3.0

# ---- The score
#: An optional part must gain this besides its Occam factor. Noise gains it once in 4,000 at one
#: size, which leaves room for the many sizes and kinds that are tried.
PART_PRICE = 12.0
#: A change must lower the score by this much, well above what a fit leaves unconverged.
PROGRESS = 1.0

# ---- Pointed observations
#: The relative error of a measured background, unless one is stated. Missions that model theirs, or
#: scale it from blind detectors, reach one to a few per cent.
BACKGROUND_ACCURACY = 0.02
#: This accuracy stands for a perfect one. It is that of 1e12 counts, more than any row has.
FINEST_ACCURACY = 1e-6
#: An attitude is that of a target if it is held for over this share of the time. A rocking
#: telescope has half there and a quarter to each side, and a raster of three pointings a third.
TARGET_SHARE = 0.4

# ---- Changes in time
#: The numbers of splines that are tried are this factor apart; the evidence is flat over less.
KNOT_RATIO = 1.5
#: The memories that are tried, in knots: nearly white noise, red noise, and a random walk.
MEMORIES = (0.5, 5.0, 100.0)
#: A drift is linear down to about this share of the level, which real backgrounds stay above.
LEAST_DRIFT = 0.03
#: A curve can follow the crossings of missing sources. So each of its terms must gain this share
#: of what the next point would: a third for equal parameters, less as points come many at a time.
TERM_PENALTY = 0.1
#: The slope and the bend of a segment must gain what noise does once in twenty.
SLOPE_PRICE = 6.0
#: Change points are sought among this many times. The cost grows as its square, to 2 ms here.
MOST_EDGES = 512
#: The range of the rms by which channels may differ in their shares of a common change, and where
#: its fit starts: between the two usual `FLARE_SHARES`.
SHARES, USUAL_SHARE = (0.001, 2.0), 0.1
#: The background's dependence on the orbit has so many terms, each smaller by this factor. They
#: follow a power law of the rigidity over 3 to 15 GV, or a decay, to well under 1% of its change.
SURROUNDINGS_TERMS, TERM_RATIO = 7, 2.0
#: Activation is a sum of decays with these times, in s. They follow any other between to about 1%.
DECAY_TIMES = (240.0, 900.0, 3300.0, 12000.0)
#: This share of the orbit's effects is common to all channels, which the same particles reach.
COMMON_SURROUNDINGS = 0.9
#: A point may be a flare if one stretch of time, in all detectors alike, has this share of its
#: signal. Sources on the axis of a pointing have less (`step`).
FLARE_LIKENESS = 0.55

# ---- Bursts and transients
#: The lengths of windows grow by one part in so many: in the blind search, which then loses at most
#: a fifth of a likelihood ratio, and at one place.
BOX_STEPS = (2, 16)
#: A hint is followed up from this share of the threshold: what the steps in place and in length
#: usually leave of an event's ratio. Noise then gives one in every twenty fields.
HINT_SHARE = 0.8
#: An event pays this for its length, of which some twenty are distinct. A tail that makes it longer
#: must gain as much.
LENGTH_PRICE = 6.0
#: An event's place and its window are found from each other until they overlap by this share.
SAME_WINDOW = 0.7
#: An excess is left to the background if it is a flare with this probability: that of one sigma.
LIKELY_FLARE = 0.84
#: The rms by which channels differ in their shares of a flare, and how often: particles mostly
#: reach all detectors nearly alike, but may hit only one.
FLARE_SHARES = ((0.03, 0.5), (0.2, 0.49), (2.0, 0.01))
#: Bursts rise in a second or two, and particle flares in minutes. So from the second rise time, in
#: s, the two are taken as equally common, and down to the first a flare is rarer in proportion.
FLARE_RISES = (2.0, 50.0)
#: An event's flux is free in at least and at most so many pieces of time. The first follow a faint
#: burst. Each of the second still holds a crossing's shape, where a scan has a dozen.
EVENT_PIECES = (16, 64)
#: A burst that fades exponentially may rise for fewer than so many time bins. Its tail is followed
#: for so many times its first sighting, which spans the next line of a scan.
LONGEST_RISE, LONGEST_TAIL = 3, 30
#: Its decay time is between these factors times the length of that sighting. A burst that fades
#: sooner would have been seen for less long. One that fades later is nearly flat, as segments are.
DECAY_SHARES = (0.03, 3.0)
#: Cells of the sky are divided until none has more than this share of an event's probability.
LARGEST_CELL = 0.02
#: In each round, as many are divided as have so many entries of the matrix, within these bounds:
#: from those of one peak to those of several arcs.
DIVIDED_ENTRIES, DIVIDED = 10_000, (16, 128)
#: Student's degrees of freedom for a point's miss: confusion puts one in 100 off by six sigma.
TAIL_FREEDOM = 4
#: The scale of the half-normal prior on a source's rms. X-ray binaries have 10 to 40%.
USUAL_FLICKER = 0.25
#: A rise is flicker if that gives it with this probability: about 1% for the few sources of a field
#: that are bright enough to show theirs (`no-event`).
FLICKER_CHANCE = 3e-3
#: The share of flicker that can make one jump and show nowhere else. Its time scale must be within
#: a factor of two of the jump's length, and may be anything over three decades.
SUDDEN_FLICKER = 0.1

# ---- A wrong response
#: The range of systematic errors. Below it no count shows one; above it they are not small.
RESPONSE_ERRORS = (0.002, 0.15)
#: This share of their variance is common to all channels: a fault is as likely to lie in the design
#: or its calibration as in one collimator.
COMMON_ERROR = 0.5
#: The profile along each axis may change by triangles this many FWHM apart, to 1.5 FWHM out.
BUMPS, BUMP_STEP = 11, 0.25
#: Ridges and edges may be rounded over these shares of a FWHM: from slat thickness to bent slats.
ROUNDINGS = (0.03, 0.07, 0.15)
#: These make a bump and a rounding change the counts about as much as the other errors do.
BUMP_SIZE, ROUNDING_SIZE = 0.25, 3.0
#: Scatter takes the bend of the response over this many beams, so that rows near a ridge have one.
BEND_STEP = 0.08

# ---- Jitter of the pointing
#: The range of its rms, in beams. Below it no count shows one; above it the beam is lost.
JITTERS = (0.001, 0.3)
#: It must explain this much more than flicker would, which is taken to be twenty times as common.
JITTER_OVER_FLICKER = 6.0
#: The residuals may correct a guess at the rms by these factors; its patterns then change shape.
JITTER_FACTORS = (0.5, 2.0)
#: It is made anew up to so many times, until the rms changes by under this share. A tenth of the
#: blur is left then, which changes no flux by over 2%.
JITTER_ROUNDS, SETTLED_JITTER = 4, 0.1
#: Tilts of up to so many sigma are allowed for. Not one exposure in a million has a larger one.
RARE_TILT = 5.5
#: An exposure pays this to have such a tilt, as one in twenty is tilted by over 2.5 sigma.
RARE_TILT_PRICE = 6.0
#: A pattern is left out if it adds less than this share to the variance, or 2.5% to an error.
FAINTEST_PATTERN = 0.05

# ---- Diffuse emission
#: The finest pixels, in beams. A triangular response passes nothing at their frequency.
FINEST_PIXEL = 1 / 3
#: The standard deviation of a pixel over the spacing, at which a flat patch ripples by 1%.
PIXEL_BLUR = 0.5
#: Transmissions of a pixel below this are left out: under 0.1% of its counts, in half of its rows.
FAINTEST_WING = 1e-3
#: A patch has coarser pixels rather than more than this; its fit costs their cube.
MOST_DIFFUSE_PIXELS = 800
#: A patch spans the emission that it starts from, blurred by so many pixels, down to this share of
#: the typical brightness: all but 0.5% of a Gaussian. No pixel starts much fainter.
PATCH_MARGIN, FAINTEST_PIXEL = 1.5, 0.01
EMPTY_BAND = 1e-12  #: A patch's least share in a band: nothing, yet its information is a number.
#: It is redrawn when its rim holds this share of its flux, as more may then lie beyond.
RIM_SHARE = 0.01
#: The weight of slopes against bends in the prior: slight, as it only has to make that proper.
TENSION = 0.1
#: Bending along contours may be this many times stiffer than across. More changes little (`ridge`).
MOST_ANISOTROPY = 6.0
#: Contours are followed over this many pixels, so that a point does not make its own (`shell`).
CONTOUR_SMOOTHING = 2.0
#: A pixel is linear above this share of the typical flux, and exponential below (`disk`, `ring`).
KNEE = 0.25
#: A pixel of value zero is this many e-foldings below the knee, as faint as a rim should be. The
#: rim is held there with this weight, which lets it be a few e-foldings off (`cloud`).
DARK, RIM_WEIGHT = 5.0, 0.3
#: A patch starts at this size of its prior, that of an edge two pixels wide, and wants finer pixels
#: above it. It may not pass the second, beyond which it would follow single peaks of the noise.
ROUGHNESS, MOST_ROUGHNESS = 3.0, 6.0
#: Below this size, pixels of twice the area would still bend by less than `ROUGHNESS` (`cloud`).
SMOOTH = ROUGHNESS / 2
#: Long cells are halved if the flux along them bends by this share of its peak, as at a sharp end.
ABRUPT = 0.5
#: Reported fits hold smoothness priors this much looser, against the bias on a crest (`shell`).
UNDERSMOOTHING = 2.0
#: A cloud is fitted at once if it is this share of the misfit. Of a shell it is little over half.
CLOUD_SHARE = 0.8
#: A patch pays the threshold again for so many cells. It would else be cheaper than the few faint
#: points that it can imitate, since each of those pays the threshold (`isolated`).
CELLS_PER_THRESHOLD = 200
#: With its Occam factor no patch costs less than so many thresholds, so none is tried for less.
LEAST_PATCH = 2.5
#: Emission that is read as points gives at least so many that each have two others this many beams
#: away and within this factor in flux. Real sources seldom do, which spares them a slow trial.
LUMPS, LUMP_SPACING, LUMP_CONTRAST = 5, 1.6, 3.0
#: Or they leave light of so many sigma between them, which real sources do in one group of forty.
LIGHT_BETWEEN = 2.0
#: From this many beams on, a ridge has long cells; shorter ones are all ends (`ridge`). Its points
#: need span only half of that, if the light goes on beyond them.
LONG_RIDGE = 11.0
#: The thin disk of the Galactic ridge lies within this latitude, in deg (Valinia & Marshall 1998).
RIDGE_LATITUDE = 1.0
#: Lines through so many pairs of points are tried as a ridge. One with a tenth of them has 20.
MOST_LINES = 2000
#: The light along so many of them is measured, since real sources line up by chance as well.
RIDGE_TRIALS = 10

# ---- The search
#: Points are sought this many beams apart, which loses at most 30% of a likelihood ratio.
LATTICE_STEP, TRIAL_SHARE = 0.4, 0.7
#: Light that leaks through the slats shows along ridges that are many beams long. So places that
#: are so many times further apart still meet the ridge of any distant source.
LEAK_STEPS = 4
#: Their templates follow a row's motion in steps of this many beams, which loses 1% more.
SCAN_MOTION = 0.5
#: Clouds are sought with these standard deviations, in beams; one between them loses 11%.
CLOUD_WIDTHS = (0.6, 1.2, 2.4, 4.8)
#: A fit against the linearised model finds at least this share of what the whole fit gains.
REFIT_SHARE = 0.9
#: So many peaks of each width are measured exactly, as the scan may misjudge their order.
CLOUD_TRIALS = 3
#: Points whose fluxes have a squared correlation above this are refitted together. Holding any
#: other changes a likelihood ratio by less than this share.
TANGLED = 0.01
#: Peaks with less than this share of the likelihood ratio of one nearby may be its side lobes.
SIDE_LOBES = 0.1
#: They wait, as do those whose counts have more than this correlation with those of a better one.
MOST_CORRELATION = 0.35
#: A place may be a crossing of two points' ridges if its counts have this correlation with those of
#: each. That is 1/2 behind two crossed collimators; three or more leave 1/3, and make no ghosts.
CROSSING = 0.35
#: The squared signal-to-noise ratio from which a ghost leaves residuals that show the true sources.
BRIGHTEST_GHOST = 100.0**2
#: Points within this many beams share most of their rows, and are changed together.
NEIGHBORS = 2.0
#: A point this many beams from a known position is that source, as attitudes can be so far off.
MATCH = 0.25
#: Known positions get this share of the false-alarm probability. Little is then lost elsewhere, and
#: two of them that are off still cost more than the one new source between them.
KNOWN_SHARE = 0.1
#: A known position may stand for a point if their counts have a squared correlation above this, as
#: within half a beam. The likest so many are tried, and half as many in pairs.
ALIKE, MOST_ALIKE = 0.5, 10
#: A point is tried as two that lie this many beams to each side: the closest that can be split.
SPLIT = 0.2
#: Splits are probed for so many points at once. The cost of each grows with that number.
SPLITS_AT_ONCE = 32
#: Below this squared signal-to-noise ratio, a point can show neither a companion nor a change.
BRIGHT = 100.0
#: A point whose signal is in fewer rows than this, four for each parameter, may be in the wrong
#: hollow of its likelihood. It is tried so many beams along that, up to the length of a slat.
FEW_ROWS, VALLEY_STEPS = 12, (0.5, 1, 2, 4)
#: For two equal sources a linearised likelihood ratio is four times too large, and never more.
MOST_OVERESTIMATE = 5.0
#: Slopes are averaged over this many sigma of position, which undoes their kinks to first order.
ERROR_BLUR = 1.5
#: A fit of more rows times parameters takes over 2 ms a step, so changes are tried locally first.
LARGE_FIT = 300_000
#: That is done if the vicinity has under this share of the parameters, and so a third of the cost.
VICINITY_SHARE = 0.7
#: Promises are rough, so all additions that promise this share of the most are fitted.
RIVAL_SHARE = 0.5
#: A search may do this much work, and this much for each row: half a minute, and a millisecond.
BUDGET, BUDGET_PER_ROW = 6e8, 2e4
#: A search stops at this many changes, and at this many points or one for so many rows.
MOST_CHANGES, MOST_POINTS, ROWS_PER_POINT = 100, 1000, 6

# ---- Confusion
#: An entry is overconfident if it is off by more than so many errors, and may be so with this
#: probability. That is below the validation's limit, as pairs may be commoner than a list shows.
OVERCONFIDENT, OVERCONFIDENT_SHARE = 4.0, 0.02
#: Three errors of an event hold the truth but for this probability, and it is flagged beyond that.
DOUBT = 0.012
#: An entry is flagged if it is a blend with this probability: that of a miss by +1 sigma.
LIKELY_BLEND = 0.16
#: Unlisted sources are sought in so many cells around a point: a sixth of a beam wide next to it.
CELLS = 64
#: They are drawn down to this many sigma. Counts say nothing of fainter ones, which add little.
FAINTEST_HIDDEN = 2.0
#: Their fluxes have so many levels, which are about 30% apart: the error of a hint of four sigma.
FLUX_LEVELS = 12
#: So many draws give an error to about 5%.
DRAWS = 500
#: A point is tried at so many other places. Symmetry gives it three twins under one slat.
MOST_PLACES = 3
#: Others can stand for a source if they give all but 1% of its counts: its error is then tenfold.
SAME_SOURCE = 0.99
#: The probability that a flux is below its upper limit. So a known source that may be the one which
#: shines, with more than the rest of this, is named with it.
CONFIDENCE = 0.95
#: The covariance of known sources is dense, and takes seconds and a gigabyte at this size.
MOST_FLUXES = 5000

# ---- Spectra
#: At any one energy the photon indices of X-ray sources scatter by this much about the Crab's: from
#: below 0 where they are absorbed to 6 in thermal tails. They change within so many e-folds.
INDEX_SPREAD, INDEX_MEMORY = 2.0, 1.5
#: A listed photon index has a prior of this width, which only keeps that of a faint source finite.
WIDEST_INDEX = 10.0
#: The response to a bright source is mixed from those to the assumed spectrum and to power laws of
#: these indices, which span the hardest and the softest. The rms of their shares is in this range.
OTHER_INDICES, SPECTRUM_SHARES = (-0.5, 4.0, 8.0), (0.03, 3.0)
#: Lines and edges move the flux of a band by this share from that of any smooth shape.
SPECTRAL_ROUGHNESS = 0.005

# ---- The image
#: The default pixels blunt the response's ridge by under 2%.
PIXELS_PER_BEAM = 5
#: The default grid of a field has coarser pixels rather than more than this: 16 MB a map.
MOST_CHOSEN_PIXELS = 2_000_000
#: The same for the whole sky, in deg. The next round size would pass the limit of a grid.
FINEST_ALL_SKY_PIXEL = 0.1
#: It spans what has this share of the typical exposure, and so about twice the noise.
LEAST_EXPOSURE = 0.2
#: An image is solved in windows at most this many beams wide, where noise lights under 1,000
#: pixels, and of at most so many matrix entries, which with the overlap take under 1 GB.
WINDOW, WINDOW_ENTRIES = 32, 1e8
#: Each reaches this share of its side into the next, so that its edge is solved again.
WINDOW_OVERLAP = 0.1
#: Its matrix leaves out transmissions below this share of the peak. With leaking slats every row
#: would else see every pixel. The counts that the fitted sky leaks are subtracted first.
FAINTEST_IMAGED = 5e-3
#: So many pixels tell their typical exposure and number of entries, to about 5%.
SAMPLED_PIXELS = 400
#: A fit is called poor if a right model would give residuals as large less often than this.
POOR_FIT = 1e-3

# ---- Calibration
#: A detector that sees the source less clearly than this cannot set nine parameters.
LEAST_CALIBRATOR_SIGMA = 10.0
#: Slopes are taken over this share of a parameter's range, to average over the response's kinks.
CALIBRATION_STEP = 0.005
#: Motion is followed in steps of this share of a FWHM; coarser ones would round the ridges.
CALIBRATION_MOTION = 0.02
#: A detector may see this many times as far as it should: widths may grow by 60%.
FIELD_MARGIN = 1.6
#: A reduced chi-squared or a gain beyond these factors is more likely a mistake than a measurement.
POOR_CALIBRATION, ODD_GAIN = 2.0, 2.0
#: A free-form correction reaches this many FWHM: past the edge, and within `FIELD_MARGIN`.
FREE_FORM_REACH = 1.5
#: Its knots' spacing and its reach along an axis, in FWHM. The first tapers as the ideal triangle
#: does, for a change along the other axis alone. The others follow shoulders, and narrow lobes.
FREE_FORM_SCALES = ((1.0, 1.0), (0.25, FREE_FORM_REACH), (0.1, FREE_FORM_REACH))
#: The range of its size: from what no count shows to the whole transmission.
FREE_FORM_SIZES = (RESPONSE_ERRORS[0], 1.0)
#: Its table has this many nodes to a FWHM, which blunts a lobe of four knots by 2%, and this many
#: decimals, which is beyond any scan's precision and keeps the file small.
TABLE_NODES, TABLE_DECIMALS = 30, 5
