"""What is said about a scan: the verdict, the instrument's faults, the warnings and the summary."""
