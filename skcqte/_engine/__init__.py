"""Plain functions of arrays: cell fits, smoothing, effects, resampling, summary."""
