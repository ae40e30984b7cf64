"""`plan` and `analyze`: each a list of the steps, from the settings to the views.

`analysis` and `planning` are the two functions, and `demo` a third. `model` turns the
settings into a model, and `scoring` has it test a table. `result` and `plan_result` are
what they return, both `printable`. `calendar` dates a plan's schedule, `plan_files`
writes it with its settings as one `record`, and `export` as `flags` to serve. `outputs`
guards files, and `keywords` documents the functions.
"""
