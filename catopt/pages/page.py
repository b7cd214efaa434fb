"""A page from its template, and figures as SVG that the page's controls can reach into."""

import base64
import hashlib
import io
import warnings
from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure


class Picture(NamedTuple):
    caption: str
    drawings: dict[str, str]  # SVG by scale. The first is shown at the start
    is_wide: bool
    data: tuple[str, ...]  # the data sets that it is about, or none if it is about all


def render(package: str, template: str, **values: Any) -> str:
    """Fill a template of `package`, which extends this package's `page.html.jinja`."""
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(p, "") for p in (package, __package__)]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    script = resources.files(__package__).joinpath("controls.js").read_text(encoding="utf-8")
    # The page's policy allows this script alone, so no name in the data could ever run as one.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template(template).render(script=script, digest=digest, **values)


def new_axes(width: float = 6.4, height: float = 3.4) -> Axes:
    """Axes that need no pyplot, and so no display."""
    return Figure((width, height), layout="constrained").add_subplot()


def picture(
    caption: str,
    drawn: Figure | Axes,
    rescale: Callable[[Figure, str], None] | None = None,
    series: Mapping[str, int] | None = None,
    data: tuple[str, ...] = (),
) -> Picture:
    """`rescale` makes a figure "linear" or "log". Lines labelled as a `series` can be hidden."""
    figure = drawn.figure if isinstance(drawn, Axes) else drawn
    assert isinstance(figure, Figure)
    for artist in (artist for ax in figure.axes for artist in ax.get_children()):
        if (number := (series or {}).get(str(artist.get_label()))) is not None:
            artist.set_gid(f"series-{number}")

    def scales() -> set[tuple[str, str]]:
        return {(ax.get_xscale(), ax.get_yscale()) for ax in figure.axes}

    drawings, chosen = {"chosen": _svg(figure)}, scales()
    for scale in ("linear", "log") if rescale else ():
        assert rescale is not None
        rescale(figure, scale)
        if scales() != chosen:
            drawings[scale] = _svg(figure)
    return Picture(caption, drawings, figure.get_figwidth() > 7, data)


def _svg(figure: Figure) -> str:
    image = io.StringIO()
    # Text stays text, so that a browser's fonts draw the scripts that matplotlib's lack. A random
    # salt keeps a drawing from referring to the clip paths of a hidden one.
    look: Any = {"svg.fonttype": "none", "svg.hashsalt": None, "text.usetex": False}
    with matplotlib.rc_context(look), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(
            image, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
        )
    text = image.getvalue()
    return text[text.index("<svg") :].replace('<g id="series-', '<g data-series="')
