"""Print the lowest version of each dependency that is declared, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for each in [*project["dependencies"], *project["optional-dependencies"]["dask"]]:
    # A dependency without a lower bound fails here, as it should.
    name, version = re.sub(r"\[.*\]", "", each).split(">=")
    print(f"{name}=={version}")
