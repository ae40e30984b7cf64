"""Step 1: keywords, flags or a file into one typed `Settings`.

`declared` has each setting once, and `choices` the words that some take. Both load
nothing heavy, so that ``--help`` is quick. `parsing` checks what was given, `file`
reads and writes TOML, and `resolution` joins the two with the defaults.
"""
