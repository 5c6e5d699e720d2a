"""Many scans in one go: a result for each, one table, and one page."""
