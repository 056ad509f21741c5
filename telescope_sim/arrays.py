"""Names for the array types used below the public surface."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Index = int | np.integer[Any]
Booleans = NDArray[np.bool_]
