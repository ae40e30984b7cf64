"""`plan` and `analyze`: each a list of the steps, from the settings to the views.

`analysis` and `planning` are the two functions, and `demo` a third. `model` turns the
settings into a model, and `scoring` has it test a table. `result` and `plan_result` are
what they return, both `printable`. `calendar` dates a plan's schedule, `plan_files`
writes it with its settings as one `record`, and `export` as `flags` to serve. `outputs`
guards files, and `keywords` documents the functions. `rollout` is a result's rule, and
`provenance` what repeats it. `programme` reviews a folder of experiments, and `past`
learns a prior from their results.
"""
