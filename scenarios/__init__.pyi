from .progress import progress_bar as progress_bar
from .scenario import Scenario as Scenario
