"""A figure with sliders in JupyterLab, and the same figure as a still picture everywhere else."""

import base64
import inspect
import io
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def explore(draw: Callable[..., "Figure"], **choices: Iterable[object]) -> None:
    """Show the Matplotlib figure that `draw` returns, and draw it again when a slider moves.

    Parameters
    ----------
    draw : callable
        Returns a figure. Its defaults give the first picture, and the one for headless runs.
    **choices : iterable
        Each keyword names an argument of `draw` and lists its slider's values, in that
        argument's unit. The argument's default must be one of them.
    """
    import ipywidgets as widgets
    import matplotlib.pyplot as plt
    from IPython.display import display

    # An Output widget, as in ipywidgets.interact, flickers and can make papermill hang.
    picture = widgets.Image(layout={"max_width": "100%", "align_self": "flex-start"})
    arguments = inspect.signature(draw).parameters
    sliders = {
        name: widgets.SelectionSlider(
            options=list(values),
            value=arguments[name].default,
            description=name,
            continuous_update=False,
            style={"description_width": "8em"},
            layout={"width": "30em"},
        )
        for name, values in choices.items()
    }

    def redraw(_change: object = None) -> None:
        values = {name: slider.value for name, slider in sliders.items()}
        figure = draw(**values)
        png = io.BytesIO()
        figure.savefig(png, format="png")
        plt.close(figure)
        picture.value = png.getvalue()

    redraw()
    for slider in sliders.values():
        slider.observe(redraw, "value")
    live = widgets.VBox([*sliders.values(), picture])._repr_mimebundle_()
    display(live | {"image/png": base64.b64encode(picture.value).decode()}, raw=True)
