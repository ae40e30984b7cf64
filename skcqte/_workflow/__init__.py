"""From a source and some settings to a plan, or to a result.

`settings` declares each setting once, for keywords, flags and `settings_file`. `table`
reads a source into a panel, through `rows`, `roles`, `keys`, `states`, `geography` and
`schedule`, and `history` adds the forecast. `model` chooses the estimator. `analysis`
and `planning` are the two public functions, and `calendar` dates a plan's schedule.
"""
