"""How many trials the statistical tests run, and how sure they must be to fail."""

import os

#: Any seed must pass: ``make test-statistical SEED=7``.
SEED = int(os.environ.get("SLATSCOPE_TEST_SEED") or 0)

#: The most often that a reconstruction which keeps its promises may fail the whole suite.
FALSE_FAILURE = 1e-3
#: That chance is shared evenly among this many checks. A test counts them.
MOST_CHECKS = 110
#: Of a two-sided interval. A sound value is near one limit at most, so only one tail can fail it.
CONFIDENCE = 1 - 2 * FALSE_FAILURE / MOST_CHECKS

#: The most often that a fault which strikes trials at random may go unseen.
MISS = 0.005

# The fewest scenes, in tens, in which a fault in a third of trials shows that surely against a
# limit of 5%. Cheaper experiments have more: to show the loss of one source among several, and to
# tighten the intervals of their errors.
_FEWEST = 80
#: The scenes of each experiment. Each is observed once, so that the trials are independent.
SCENES = {
    "isolated": 200,
    "sparse": 40,
    "crowded": 100,
    "blank": 150,
    "pair": 100,
    **dict.fromkeys(["steady", "step", "flare", "wave"], 100),
    "few-counts": 150,
    "outside": 150,
    "response": _FEWEST,
    **dict.fromkeys(["cloud", "disk", "ring", "shell", "ridge"], _FEWEST),
    "image": 100,
    # Realistic fields are slow to image, so their other kinds are left to the whole validation.
    # Twenty of these only just show errors that leave confusion out.
    "plane-crowded": 40,
    "burst": _FEWEST,
    "no-event": 60,
    "galactic-center": _FEWEST,
    "galactic-center-catalog": 30,
}
