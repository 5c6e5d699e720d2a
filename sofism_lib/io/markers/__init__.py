"""From a recording's markers to a grid of dwells.

`pixel_markers` and `line_markers` find the lines, `frames` gives them rows, and `grid` lays them on
pixels, or cuts a point measurement into segments. A visit is a dwell or, in continuous scanning, a
whole line.

A pitch is the time from one dwell's start to the next, and a period that from line to line. The
comment at a threshold says what it tells apart. Its exact value is a choice, not a derived one.
"""
