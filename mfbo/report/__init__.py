"""Private: a campaign as one HTML page. Use it through `Result.report`."""

from mfbo.report.page import write_report

__all__ = ["write_report"]
