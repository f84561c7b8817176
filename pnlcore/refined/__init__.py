"""The refined method: undo the sensors first, then find the sources in time-frequency. See docs/method.md."""

from pnlcore.refined.agreement import disagreements
from pnlcore.refined.method import curves_of_column, find_columns, identify

__all__ = ["curves_of_column", "disagreements", "find_columns", "identify"]
