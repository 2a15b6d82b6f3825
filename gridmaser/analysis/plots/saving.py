"""Writing a figure to a file or a notebook."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from gridmaser.errors import BadInput
from gridmaser.files import written_whole


class Picture(Figure):
    """A figure that a notebook shows without pyplot having been imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=100)
        return picture.getvalue()


def save(figure: Figure, path: Path) -> None:
    if path.suffix.lower().lstrip(".") not in figure.canvas.get_supported_filetypes():
        raise BadInput(f"Cannot tell a picture format from {path}; end the name in .png, .pdf or .svg.")
    with written_whole(path) as scratch:
        figure.savefig(scratch, dpi=130)
