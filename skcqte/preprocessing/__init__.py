"""From timestamped events or windows to the table that the models take."""

from skcqte.preprocessing._forecast import SeasonalForecast
from skcqte.preprocessing._make_panel import make_panel

__all__ = ["SeasonalForecast", "make_panel"]
