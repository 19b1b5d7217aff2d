"""The site's contents, and its reference from the docstrings, the scenario's schema and the commands."""

import json
import re
import shutil
from collections import defaultdict
from pathlib import Path
from typing import get_args

import jaxswim as js
from jaxswim import cli
from jaxswim.scenarios import scenario
from jaxswim.scenarios.keys import Section

ROOT = Path(__file__).parents[2]
REFERENCE = ROOT / "docs" / "reference"

# Pages of docs/ in their order. Any that is left out comes last under "How to".
CONTENTS = {
    "Start here": "tutorial gallery limits",
    "How to": "command-line scenarios api notebooks seeding gaits motors controllers bodies surroundings "
    "chamber rheology links thermal laboratory recordings tracks measures gradients ensembles figures",
    "Notebooks": "/notebooks/*",
    "Reference": "reference/api reference/keys reference/commands formats glossary",
    "Background": "model method validation performance timings scaling accelerators study "
    "/experiments/README /experiments/plan",
    "Development": "/CONTRIBUTING architecture /CHANGELOG",
}
# A public name goes on the page of the package that it comes from.
TOPICS = {
    "Swimmers, loads and units": "mechanics",
    "Fluids": "mobility geometry",
    "Starts": "seeding",
    "Running": "system dynamics simulation status errors",
    "Measures": "analysis",
    "Fits": "fitting",
    "Recordings and files": "recordings formats runs scenarios",
    "Figures": "plotting",
}
# The other methods and properties are the solver's.
MEMBERS = {
    "Laboratory": "swimmer, scales, radius, period, speed, force, torque, spring, stress, "
    "temperature, power, load",
    "Scales": "force, torque, spring, stress",
    "Swimmer": "replace, length, period, scales, preferred_strain",
    "System": "replace, swimmer, units, body_radius",
}


def contents(app, name, source):
    if name != app.config.root_doc:
        return
    listed = " ".join(CONTENTS.values()).split()
    others = sorted(page.stem for page in ROOT.glob("docs/*.md") if page.stem not in listed)
    for caption, names in CONTENTS.items():
        pages = names.split() + others * (caption == "How to")
        entries = "\n".join(page if page.startswith("/") else f"docs/{page}" for page in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n\n{entries}\n```\n"


def api():
    topics = {package: topic for topic, packages in TOPICS.items() for package in packages.split()}
    found = defaultdict(list)
    for module in (js, js.plot):
        for name in sorted(module.__all__, key=lambda name: (name.islower(), name)):
            if callable(it := getattr(module, name)):
                found[topics[it.__module__.split(".")[1]]].append(entry(module, name, isinstance(it, type)))
    files = {topic: packages.split()[0] for topic, packages in TOPICS.items()}
    pages = {f"{files[t]}.rst": f"{t}\n{'=' * len(t)}\n\n" + "\n".join(found[t]) for t in TOPICS}
    pages["api.md"] = (
        "# Functions and classes\n\nThe examples need [a few imports](../api.md#the-examples).\n\n"
        "```{toctree}\n:maxdepth: 2\n\n" + "\n".join(files.values()) + "\n```\n"
    )
    return pages


def entry(module, name, is_class):
    members = f"   :members: {MEMBERS[name]}\n   :undoc-members:\n" if name in MEMBERS else ""
    prefix = "jaxswim" if module is js else "jaxswim.plot"
    return f".. auto{'class' if is_class else 'function'}:: {prefix}.{name}\n{members}"


def keys():
    text = (
        "# Scenario keys\n\nEach key's default and range, from the schema that checks it. A blank default is "
        "none, or follows from other keys. [Scenarios](../scenarios.md) and "
        "[laboratory units](../laboratory.md#in-a-scenario) say what the keys mean.\n"
    )
    return text + "".join(key_tables(scenario.Scenario, "", "At the top"))


def key_tables(section, prefix, title):
    yield f"\n## {title}\n\n| Key | Default | Must be | Has a gradient |\n|---|---|---|---|\n"
    inner = []
    for name, field in section.model_fields.items():
        choices = get_args(field.annotation)
        if kinds := [kind for kind in (field.annotation, *choices) if isinstance(kind, type(Section))]:
            inner += key_tables(kinds[0], f"{name}.", f"`[[{name}]]`" if choices else f"`[{name}]`")
            continue
        default = f"{field.default:g}" if isinstance(field.default, float) else json.dumps(field.default)
        allowed = field.description or "one of " + ", ".join(f"`{json.dumps(one)}`" for one in choices)
        slope = prefix + name in (*scenario.DIFFERENTIABLE, *scenario.PROFILES, *scenario.OPTIONAL)
        yield f"| `{prefix}{name}` | {f'`{default}`' * (default != 'null')} | {allowed} | {'yes' * slope} |\n"
    yield from inner


def commands():
    text = cli.app.generate_docs(output_format="markdown", include_hidden=False)
    return "# Commands\n\n" + text[re.search("^## jaxswim ", text, re.MULTILINE).start() :]


def write_reference(app):
    shutil.rmtree(REFERENCE, ignore_errors=True)
    REFERENCE.mkdir()
    for name, text in (api() | {"keys.md": keys(), "commands.md": commands()}).items():
        (REFERENCE / name).write_text(text, encoding="utf-8")


def write_index(app, error):
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("source-read", contents)
    app.connect("build-finished", write_index)
