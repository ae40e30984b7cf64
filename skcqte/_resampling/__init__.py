"""Step 6: fits into `Evidence`: replicates, and the intervals and p-values from them.

`procedure` has a test's settings and its steps. `replicates` asks each fit for its own
kind, spread over joblib's workers by `parallel`, and `inference` summarises them.
"""
