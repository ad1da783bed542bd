"""Installs what setup.cfg asks for, extras included, and its arguments, but not the project."""

import configparser
import subprocess
import sys
from pathlib import Path

config = configparser.ConfigParser()
config.read(Path(__file__).parents[1] / "setup.cfg")
lists = [config["options"]["install_requires"], *config["options.extras_require"].values()]
requirements = [line for text in lists for line in text.splitlines() if line]
print("ci/python: installing the project's Python packages (under a minute)", file=sys.stderr)
sys.exit(
    subprocess.call([sys.executable, "-m", "pip", "install", "-q", *requirements, *sys.argv[1:]])
)
