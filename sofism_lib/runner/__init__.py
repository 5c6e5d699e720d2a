"""Run notebooks headless or in JupyterLab, and record what they measure."""

from .execute import NotebookError
from .launch import lab
from .report import Report
from .runs import reproduce, run

__all__ = ["NotebookError", "Report", "lab", "reproduce", "run"]
