"""Thin scikit-learn estimators over the panel and the engine."""
