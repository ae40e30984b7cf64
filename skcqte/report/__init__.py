"""A report to share, as one HTML file. Writing it needs the ``plot`` extra."""

from skcqte.report._page import html_report

__all__ = ["html_report"]
