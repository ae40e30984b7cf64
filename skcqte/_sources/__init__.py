"""Step 2: files as people save them, folders and frames, into one `Sheet` of cells.

`source` tells the kinds apart, and `folders` lists their files. `files` reads one file
whole, through `streams` and `text`, `parquet` or `workbook`. `scan` opens what is too
large for that as `lazy` frames, with the `casts` that its first rows call for, and
`grouping` tallies their events where they are, by `queries`. A `histogram` counts them
for percentiles. A `shared` source is read once for many analyses. `values`, `currency`,
`dates`, `digits` and `instants` read a sheet's cells as numbers, labels and times, and
`columns` those of a frame in memory.
"""
