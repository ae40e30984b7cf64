"""Quantile treatment effects in switchback experiments."""

__version__ = "0.1.0"
