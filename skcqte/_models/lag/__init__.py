"""The distributed lag model. Past `model` and `review`, it is functions of arrays.

Lags and noise run along time, so here a column is one flat row of numbers, ordered by
day, then interval, then region. A step back in time is then a fixed shift.

The rows. `timeline` makes the lags of the exposures, `fixed_effects` absorbs each
cell's mean, `weights` gives each row its share of the business, `outliers`, `holdouts`
and `others` add covariates, and `problem` puts these together. `identification` says
which lags can be told apart, by their `rank`.

The regression. `noise` is the model by which `gls` whitens the rows, which leaves plain
`least_squares` with a sandwich `covariance`, or with `huber` the typical hour's.
`modifiers` and `variation` let the effect vary, as `hours` does for every total and
`segments` for its parts. `causes` credits those to the rows whose arm caused them.

The total. `effects` sums a fixed horizon's lags. `open_horizon` takes three steps: the
regression's `lag_estimates`, a `prior`, and their `posterior`, which is a `mixture` of
`ridges`. A `belief` weighs the prior's families, and can come from `learning`.
`quantiles` adds what a conditional quantile differs by, `estimate` joins the
two, and `fit` is the result. `days` adds what a quantile of the `day_levels` differs
by. With an open horizon, both pool their `later_lags`.

Its errors. They are in `closed_form` for an open horizon. Otherwise `randomisation`
draws other schedules, under which `replicates` and `pivots` repeat the estimate.

`review`, `reach`, `spikes`, `interaction` and `separation` make the findings. `kernels`
has the compiled passes over the rows, and `prediction` what `predict` needs.
"""
