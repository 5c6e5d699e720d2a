"""From a recording's markers to a grid of dwells.

`stepped` and `swept` find the lines, `runs` groups them, `frames` gives them rows, and `grid` lays
them on pixels. A visit is a dwell or, if the beam sweeps, a whole line.
`point` cuts a recording that has no scan into segments.

A pitch is the time from one dwell's start to the next, and a period that from line to line. The
comment at a threshold says what it tells apart. Its exact value is a choice, not a derived one.
"""
