"""Draws the tables for real_designs.R, and runs it. From the project's root:

python tests/reference/real_designs.py
"""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, "tests")

from laws.designs import STUDIES

COMPLETE = ["covariate at each level", "age at each visit", "one subject changes group"]
NAMES = [name for name, study in STUDIES.items() if study.is_textbook and "very" not in name]
NAMES += [*COMPLETE, "covariate at each level, dropout", "split plot, unequal spread"]

studies = {}
for name in NAMES:
    study = STUDIES[name]
    table = study.draw(np.random.default_rng(1), effect=0.3)
    used = [column for column in table if column in re.findall(r"\w+", f"y0 {study.formula}")]
    studies[name] = {"formula": study.formula, "data": table[used].round(4).to_dict("list")}
Path("tests/reference/real_designs.json").write_text(json.dumps({"studies": studies}))
subprocess.run(["Rscript", "tests/reference/real_designs.R"], check=True)
