"""The distributed lag model as functions of arrays.

Lags and noise run along time, so here a column is one flat row of numbers, ordered by
day, then interval, then region. A step back in time is then a fixed shift.

In the order of an analysis: `design` makes the lags of the schedule, `levels` absorbs
the fixed effects, `outliers` gives odd days a level of their own, `weights` gives each
row its share of the business, and `problem` puts these together. `identification` says
which lags can be told apart. `noise` is the model by which `gls` whitens the mean's
regression, and `effects` turns that into totals. With no horizon, `averaging` does so
over the shapes in `prior`, with the terms of `unevenness` where hours differ.
`quantiles` adds what a quantile differs by, `estimate` joins the two, and `fit` is the
result. `randomisation` draws other schedules, under which `replicates` and `pivots`
repeat the estimate. `kernels` has the compiled passes over the rows, `prediction` what
`predict` needs, and `rehearsal` a plan's runs.
"""
