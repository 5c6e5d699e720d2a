"""Run notebooks headless or in JupyterLab, and record what they measure."""

from .execute import NotebookError
from .launch import lab
from .report import Report
from .runs import reproduce, run
from .sliders import explore

__all__ = ["NotebookError", "Report", "explore", "lab", "reproduce", "run"]
