"""Writing a figure to a file."""

from pathlib import Path

from matplotlib.figure import Figure

from gridmaser.errors import BadInput
from gridmaser.files import written_whole


def save(figure: Figure, path: Path) -> None:
    if path.suffix.lower().lstrip(".") not in figure.canvas.get_supported_filetypes():
        raise BadInput(f"Cannot tell a picture format from {path}; end the name in .png, .pdf or .svg.")
    with written_whole(path) as scratch:
        figure.savefig(scratch, dpi=130)
