"""The compiled regressions. Nothing here knows of experiments or effects."""
