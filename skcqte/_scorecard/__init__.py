"""Several metrics of one experiment, tested together."""
