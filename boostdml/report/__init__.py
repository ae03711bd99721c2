"""One self-contained HTML page: the answers first, then their drivers, then the diagnostics."""

from boostdml.report.page import write_report as write_report
