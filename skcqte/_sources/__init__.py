"""Step 2: files as people save them, folders and frames, into one `Sheet` of cells.

`source` tells the kinds apart. `files` reads one file whole, through `streams` and
`text`, `parquet` or `workbook`. `scan` opens what is too large for that as lazy frames,
whose events `grouping` tallies where they are. `values`, `dates` and `digits` read a
sheet's cells as numbers, labels and times, and `columns` those of a frame in memory.
"""
