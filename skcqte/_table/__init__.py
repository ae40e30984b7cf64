"""Step 3: a sheet into one `Table`, with a row for each day, interval and region.

`table` lists the steps. `roles` finds the columns that the settings mean, with
`metrics` and `states`, and `rows` types them, with `keys` and `geography`. `schedule`
reads the plan, `period` says which rows lie within it, and `arms` alone decides which
arm a row had, with `proof` for empty ones. `binning` puts timestamped rows on the
`clock` as a `log`, which `trim` cuts and `zeros` fills. `aggregate` alone combines
them, around any `thresholds`, into `outcomes`. `history` reads the earlier days in the
same way.
"""
