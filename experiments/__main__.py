"""Run experiments and draw their figures: python -m experiments SIZE [QUESTION ...]"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt

import jaxswim as js
from experiments.questions import QUESTIONS
from experiments.sizes import SIZES
from experiments.study import Study

parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
parser.add_argument("size", choices=SIZES)
parser.add_argument("questions", nargs="*", help=f"by default all of {', '.join(QUESTIONS)}")
parser.add_argument("--out", type=Path, help="by default out/SIZE")
parser.add_argument("--scheduler", help="the address of a Dask scheduler")
options = parser.parse_args()
if unknown := sorted(set(options.questions) - set(QUESTIONS)):
    parser.error(f"no question is called {', '.join(unknown)}: choose from {', '.join(QUESTIONS)}")

jax.config.update("jax_enable_x64", True)
plt.style.use(js.plot.STYLE)
study = Study(SIZES[options.size], options.out or Path("out", options.size), options.scheduler)
study.out.mkdir(parents=True, exist_ok=True)
for name in options.questions or QUESTIONS:
    figure = QUESTIONS[name](study)
    figure.savefig(path := study.out / f"{name}.png", dpi=110)
    plt.close(figure)
    print(path)
