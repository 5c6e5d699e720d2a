from . import correlation as correlation
from . import course as course
from . import imaging as imaging
from . import io as io
from . import measure as measure
from . import paper as paper
from . import plot as plot
from . import reference as reference
from . import runner as runner
from . import simulate as simulate
from ._diagnostics.summary import summary as summary
from ._support.errors import InputError as InputError
from ._support.workers import workers as workers
from .batches.scheduling import batch as batch
from .correlation.pairs import pair_correlations as pair_correlations
from .io import from_binned as from_binned
from .io import from_events as from_events
from .io import read as read
from .measure import fit_decay as fit_decay
from .pipeline import correlate as correlate
from .pipeline import reconstruct as reconstruct
from .plot.overview_page import show as show
from .plot.section_viewer import show_section as show_section
from .result import save as save
from .scan import Scan as Scan
from .settings import Settings as Settings

__version__: str
