"""The HTML report: queries → charts → a section per microgrid → pages."""

from flows.report.pages import write_report

__all__ = ["write_report"]
