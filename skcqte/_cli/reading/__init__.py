"""Files, as people save them, into typed columns. Messages here name the flags."""
