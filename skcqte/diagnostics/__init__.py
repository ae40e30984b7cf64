"""Checks of a design before any fit, and of a model's assumptions after one."""

from skcqte.diagnostics._assumptions import FitReport, check_fit
from skcqte.diagnostics._design import DesignReport, check_design

__all__ = ["DesignReport", "FitReport", "check_design", "check_fit"]
