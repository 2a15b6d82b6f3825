"""Prints the lowest version of each requirement that pyproject.toml allows, as pins for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["netcdf"]:
    print(requirement.replace(">=", "=="))
