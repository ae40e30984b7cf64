"""The checks of an experiment as it ran, which come before any verdict on it.

Each returns values of `fault.Fault`, and `search` lists the checks. `arms` compares a
log with the schedule, and `coverage` the export's places and days. `duplicates` and
`totals` look for what is counted twice. Each outcome gets a `profile`, by which
`meaning` finds values that are not what they seem. `zeros`, `spikes` and `steps` look
at the outcomes, laid out on a `grid`. None changes the table, and `_results.faults`
weighs what they find against the decision.
"""
