"""Print the oldest releases that setup.cfg allows, one exact requirement a line."""

import configparser
from pathlib import Path

config = configparser.ConfigParser()
config.read(Path(__file__).parents[1] / "setup.cfg")
extras = config["options.extras_require"]
for text in (config["options"]["install_requires"], extras["excel"], extras["word"], extras["sklearn"]):
    for requirement in text.split():
        name, floor = requirement.split(">=")
        print(f"{name}=={floor}")
