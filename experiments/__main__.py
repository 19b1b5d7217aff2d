"""Run experiments, and make their figures and reports: python -m experiments SIZE [QUESTION ...]"""

import argparse
import inspect
from pathlib import Path

import jax
import matplotlib.pyplot as plt

import jaxswim as js
from experiments import direct, running, tables
from experiments.figures import QUESTIONS
from experiments.report import REPORTS
from experiments.runs import Runs
from experiments.sizes import SIZES
from experiments.sweeps import sweeps

makers = QUESTIONS | REPORTS
parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
parser.add_argument("size", choices=SIZES)
parser.add_argument("questions", nargs="*", help=f"by default all of {', '.join(makers)}")
parser.add_argument("--out", type=Path, help="by default out/SIZE")
parser.add_argument("--tables", type=Path, help="run nothing, and use the tables in this folder")
parser.add_argument("--scheduler", help="the address of a Dask scheduler")
parser.add_argument("--processes", type=int, help="by default one for each core or GPU")
options = parser.parse_args()

size, out = SIZES[options.size], options.out or Path("out", options.size)
needs = {name: list(inspect.signature(make).parameters) for name, make in makers.items()}
needs = {name: used for name, used in needs.items() if set(used) <= {*sweeps(size), *direct.tables(size)}}
if unknown := sorted(set(options.questions) - set(needs)):
    parser.error(f"{size.name} has no question called {', '.join(unknown)}: choose from {', '.join(needs)}")
chosen = options.questions or list(needs)
paths = {name: (options.tables or out / "tables") / f"{name}.csv" for each in chosen for name in needs[each]}

if options.tables is None:
    jax.config.update("jax_enable_x64", True)
    flags = [f"--{key}={vars(options)[key]}" for key in ("scheduler", "processes") if vars(options)[key]]
    running.run(size, paths, out / "sweeps", flags)
elif missing := [str(path) for path in paths.values() if not path.is_file()]:
    parser.error(f"there is no {', '.join(missing)}: leave out --tables to do the runs")

plt.style.use(js.plot.STYLE)
out.mkdir(parents=True, exist_ok=True)
for name in chosen:
    made = makers[name](*(Runs(tables.read(paths[table])) for table in needs[name]))
    if isinstance(made, str):
        (path := out / f"{name}.md").write_text(made, encoding="utf-8")
    else:
        made.savefig(path := out / f"{name}.png", dpi=100)
        plt.close(made)
    print(path)
