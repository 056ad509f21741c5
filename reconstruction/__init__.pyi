from .imaging.calibration import calibrate as calibrate
from .imaging.imager import Imager as Imager
from .imaging.imager import reconstruct as reconstruct
from .imaging.result import Result as Result
from .solvers.gauss_seidel import gauss_seidel as gauss_seidel
from .solvers.richardson_lucy import richardson_lucy as richardson_lucy
from .solvers.solution import Solution as Solution
