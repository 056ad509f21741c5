from .progress import progress_bar as progress_bar
from .scenario import Scenario as Scenario
from .studies.forecasting.forecast import Forecast as Forecast
from .studies.forecasting.forecast import forecast as forecast
