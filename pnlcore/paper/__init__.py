"""The method of Puigt, Griffin and Mouchtaris. Equation and section numbers are those of their paper."""

from pnlcore.paper.method import identify

__all__ = ["identify"]
