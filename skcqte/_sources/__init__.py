"""Tables from wherever they are: files as people save them, folders, and frames.

`source` tells the kinds apart. `files` reads one file whole, through `streams` and
`text`, `parquet` or `workbook`, into a `sheet` whose cells `values` types. `scan` opens
what is too large for that as lazy frames, whose events `grouping` sums where they are.
"""
