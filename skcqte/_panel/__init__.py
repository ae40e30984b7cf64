"""Step 4: a table into one `Panel` of arrays. Labels, pandas and validation stop here.

`forecast` first adds a covariate from any history, by its `usual_week`. `layout` learns
what the labels mean, with `regions` and `strata`, and `build` scatters the rows into
the `arrays`. `exposures` are the named series that the outcome may respond to, and
`absent` has what stands in for the arm where there is no row.
"""
