"""Step 3: a sheet into one `Table`, with a row for each day, interval and region.

`table` lists the steps. `roles` finds the columns that the settings mean, with
`metrics`, `states` and the `unnamed` ones, and `routes` reads them as `rows`, with
`keys`, `dating` and `geography`. `schedule` reads the plan, `opening` finds the
market's hours, `period` says which rows lie within the experiment, and `arms` alone
decides which arm a row had, with `proof` for empty ones. `binning` puts timestamped
rows on the `clock` as a `log`, which `trim` cuts and `zeros` fills. `aggregate` alone
combines their `tallies`, and any sums by `units`, into `outcomes`, whose percentiles
are fitted at some `thresholds`. `origin` keeps what the checks need of the rows, and
`history` reads the earlier days in the same way.
"""
