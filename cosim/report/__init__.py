"""Reports: one offline page for one or several recordings, and plots and summaries for notebooks."""

from .notebook import plot, summary_html
from .page import write_report

__all__ = ["plot", "summary_html", "write_report"]
