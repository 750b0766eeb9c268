"""Print the lowest versions that pyproject.toml allows, as a requirements file for `make test-lowest`.

Sionna is left out, since it asks for later versions of NumPy, SciPy and Matplotlib than chanest does.
"""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["cluster"]]:
    print(requirement.partition(",<")[0].replace(">=", "=="))
