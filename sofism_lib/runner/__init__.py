"""Run notebooks headless or in JupyterLab, and record what they measure."""

from .execute import NotebookError
from .interactive import explore, lab
from .report import Report
from .runs import reproduce, run

__all__ = ["NotebookError", "Report", "explore", "lab", "reproduce", "run"]
