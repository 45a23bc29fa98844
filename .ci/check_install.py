"""Install from a built wheel and from a git URL, and run the README's example elsewhere."""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


# Calls whose words are easily misread, with the right figures.
CHECKS = """
from cpca import CPCAError, mca
growth = datasets.load("growth")
slopes = cpca("oxy ~ scale(alt) + scale(pH)", datasets.load("doubs")).fit().params
assert round(slopes.loc["scale(pH)", "oxy"], 3) == 4.225
change = cpca("{distance14 - distance8} ~ sex", growth).fit().anova()
assert round(change.loc[("sex", "Total"), "PR(>F)"], 3) == 0.065
try:
    cpca("distance14 - distance8 ~ sex", growth)
    raise AssertionError("a difference was read as a choice of columns")
except CPCAError:
    pass
survey = datasets.load("worksurv")
assert len({mca(f"{q} ~ 1", survey).fit().total_ss for q in ("C(pro) + C(una)", "pro + una")}) == 1
"""


def main():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example, shown = (
        re.search(rf"```{kind}\n(.*?)```", readme, re.S)[1] for kind in ("python", "text")
    )
    typed = (
        "import cpca, pathlib; assert pathlib.Path(cpca.__file__).with_name('py.typed').exists()\n"
    )
    with tempfile.TemporaryDirectory() as folder:

        def run(*command):
            return subprocess.check_output(command, cwd=folder, text=True)

        run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
        venv.create(Path(folder, "env"), with_pip=True)
        python = Path(folder, "env", "bin", "python")
        for source in (next(Path(folder).glob("*.whl")), f"git+{ROOT.as_uri()}"):
            run(python, "-m", "pip", "install", "--quiet", source)
            if shown not in run(python, "-c", typed + example + CHECKS):
                raise SystemExit(f"Installed from {source}, the example prints something else.")
            run(python.with_name("cpca"), "--version")
            run(python, "-m", "pip", "uninstall", "--quiet", "--yes", "constrained-pca")
    print("The wheel and the git URL both install, and run the README's example.")


if __name__ == "__main__":
    main()
