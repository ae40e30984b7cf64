"""The distributed lag model as functions of arrays.

Lags and noise run along time, so here a column is one flat row of numbers, ordered by
day, then interval, then region. A step back in time is then a fixed shift.
"""
