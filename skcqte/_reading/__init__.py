"""Files and text, as people save them, into typed columns."""
