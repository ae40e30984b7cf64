"""From a long table to panel arrays. Labels, pandas and validation stop here."""
