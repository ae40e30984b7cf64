"""What every model shares, on arrays: resampling, inference and schedules."""
