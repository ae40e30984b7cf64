"""Step 5: a panel into one `Fitted` for each outcome and quantile.

`base` says what a model offers, and `fit` what its arrays do, with the names of their
`statistics`. `lag` and `vcdp` are the two models. In each, `model` is the way in and
`review` puts a fit's limits into words; the rest are plain functions of arrays. `draws`
has the random numbers of their replicates, `designs` the ways to draw a schedule, and
`labels`, `assumptions` and `leaks` what both say about a table.
"""
