"""Step 7: evidence into `Scores`: each metric's intervals and verdict, and a decision.

`effects` tests one outcome at its quantiles, and has `data_checks`, `lag_checks` and
`vcdp_checks` say whether the total can be believed. `fitting` finds the tests that a
metric needs, and `reading`, `percentile` and `bad_days` put them in its own unit.
`board` sets the metrics side by side, widened for `looks`, and `decision` judges them.
`scores` is the way in, weighs any `faults`, and adds any `segments`, mostly by
`splitting` the whole over a `partition`. `rollout` has `rule_search` pick among the
levels of some `factors`. `distribution` gives a percentile's whole curve, and `impact`
adds up several experiments.
"""
