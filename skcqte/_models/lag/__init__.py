"""The distributed lag model. Past `model` and `review`, it is functions of arrays.

Lags and noise run along time, so here a column is one flat row of numbers, ordered by
day, then interval, then region. A step back in time is then a fixed shift.

In the order of an analysis: `timeline` makes the lags of the exposures, `fixed_effects`
absorbs each cell's mean, `outliers` gives outlier days a level of their own, `weights`
gives each row its share of the business, and `problem` puts these together.
`identification` says which lags can be told apart, by their `rank`. `noise` is the
model by which `gls` whitens the mean's regression, and `effects` turns that into
totals. With no horizon, `averaging` does so from each arm's `posterior` over the shapes
in `prior`, with the terms of `unevenness` where hours differ. `trend` looks for fading.
`quantiles` adds what a quantile differs by, `estimate` joins the two, and `fit` is the
result. `randomisation` draws other schedules, under which `replicates` and `pivots`
repeat the estimate. `kernels` and `overlap` have the compiled passes over the rows,
`prediction` what `predict` needs, and `power` what a plan simulates.
"""
