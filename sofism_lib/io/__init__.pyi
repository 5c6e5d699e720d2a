from .arrays import from_binned as from_binned
from .arrays import from_events as from_events
from .options import ReadOptions as ReadOptions
from .reader import read as read
