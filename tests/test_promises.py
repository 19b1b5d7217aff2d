"""What a release offered keeps working, and what it stored opens whole and goes on.

The expected values were written by that release: see release.py.
"""

import csv
import dataclasses
import functools
import json

import numpy as np
import pytest
import release
from running import DATA, unpack

import jaxswim as js
from jaxswim.scenarios.scenario import checked

SURFACE, NUMBERS = (json.loads((DATA / f"release-0.1-{n}.json").read_text()) for n in ("surface", "numbers"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# The sample lists every member. No user doc of a release has these, so they are free to change.
UNDOCUMENTED = ("specialise", "freeze", "pullback", "search", "repulsion")


def assert_agree(found, expected, tolerance):
    """Each array, relative to its largest entry. The runs are solved to 1e-10."""
    for name, value in expected.items():
        if isinstance(value, dict):
            assert_agree(found[name], value, tolerance)
        elif value is None:
            assert found[name] is None, name
        else:
            assert np.shape(found[name]) == np.shape(value) or np.size(value) == 0, name
            allowed = tolerance * np.abs(value).max(initial=0) + 1e-12
            np.testing.assert_allclose(np.ravel(found[name]), np.ravel(value), 0, allowed, err_msg=name)


def broken_calls(old, new):
    """The parameters for which a call that worked would fail, or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(new)}
    broken = []
    for place, (name, kind, *default) in enumerate(old):
        if kind.startswith("VAR"):
            kept = kind in [other[1] for other in new]
        else:
            at, how, value = now.get(name, (None, None, None))
            kept = how in (kind, "POSITIONAL_OR_KEYWORD") and (kind not in POSITIONAL or at == place)
            kept = kept and default in ([], value)
        broken += [name] * (not kept)
    known = [name for name, *_ in old]
    return broken + [n for n, kind, *default in new if not (n in known or default or kind.startswith("VAR"))]


# The defaults that step control changed. The changelog has their upgrade steps.
STEP_CONTROL = {"FCM": ["accuracy"]} | {
    name: ["steps_per_period"] for name in ("simulate", "fit_rft", "design_gait")
}


class TestSurface:
    def test_names(self):
        assert set(SURFACE["names"]) - set(release.public()) == set()

    def test_signatures(self):
        broken = {
            name: broken_calls(old, release.parameters(functools.reduce(getattr, name.split("."), js)))
            for name, old in SURFACE["signatures"].items()
            if name.split(".")[-1] not in UNDOCUMENTED
        }
        assert {name: parameters for name, parameters in broken.items() if parameters} == STEP_CONTROL

    @pytest.mark.parametrize(
        ("new", "broken"),
        [
            (lambda a, b=1, d=3, *, c=2, e=4: 0, []),
            (lambda a=0, b=1, c=2: 0, []),
            (lambda a, b=1: 0, ["c"]),
            (lambda a, *, b=1, c=2: 0, ["b"]),
            (lambda a, d=3, b=1, *, c=2: 0, ["b"]),
            (lambda a, b=5, *, c=2: 0, ["b"]),
            (lambda a, b=1, *, c=2, d: 0, ["d"]),
        ],
    )
    def test_only_additions_to_a_signature_pass(self, new, broken):
        assert broken_calls(release.parameters(lambda a, b=1, *, c=2: 0), release.parameters(new)) == broken

    def test_fields_and_properties(self):
        missing = []
        for name, members in SURFACE["members"].items():
            kind = getattr(js, name)
            fields = (
                [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
            )
            allowed = (*fields, *dir(kind), *UNDOCUMENTED)
            missing += [f"{name}.{member}" for member in members if member not in allowed]
        assert missing == []

    @pytest.mark.parametrize("command", release.COMMANDS)
    def test_flags(self, command):
        old, new = SURFACE["flags"][command], release.flags(command)
        assert [flag for flag in old if flag not in new or old[flag] not in ("required", new[flag])] == []
        assert [flag for flag in new if flag not in old and new[flag] == "required"] == []

    def test_keys_and_their_defaults(self):
        now = release.keys()
        now["defaults"]["fluid.accuracy"] = checked({"time.steps_per_period": 300}).fluid.accuracy
        for name, old in SURFACE["keys"].items():
            assert {key: now[name].get(key, "missing") for key in old} == old, name


def test_a_program_with_its_own_force_mobility_and_gait():
    assert_agree(release.own_numbers(), NUMBERS["own"], 1e-6)


@pytest.mark.slow
@pytest.mark.brief
def test_that_programs_gradient():
    assert_agree(release.own_gradient(), NUMBERS["gradient"], 1e-6)


@pytest.mark.parametrize("name", release.SEEDS)
def test_a_key_seeds_the_same_start(name):
    # Relaxing amplifies rounding. In the release, a change in the draw's last digit moves the dense
    # suspension by 0.008a and the network by 0.19a, which are 0.0004 and 0.008 of their extents.
    tolerance = {"dense": 1e-3, "network": 2e-2}.get(name, 1e-6)
    assert_agree(release.seeded(name), NUMBERS["seeds"][name], tolerance)


@pytest.mark.filterwarnings("ignore:the checkpoint is from another version", "ignore:the fit had not")
class TestStored:
    @pytest.fixture
    def folder(self, tmp_path):
        return unpack("release-0.1", tmp_path)

    @pytest.mark.parametrize("name", ["run", "sweep"])
    def test_it_opens_whole_and_is_finished(self, folder, name):
        release.command(name, folder)
        assert_agree(release.stored_runs(folder / name), NUMBERS[name], 1e-13)

    @pytest.mark.slow
    @pytest.mark.parametrize("name", ["run", "sweep"])
    def test_it_goes_on(self, folder, name):
        before = {path.parent: js.load(path).swimmer.position for path in (folder / name).rglob("*.zarr")}
        release.command(name, folder, *release.LONGER)
        expected = NUMBERS[f"longer {name}"]
        assert_agree(release.stored_runs(folder / name), expected, 1e-6)
        for path, position in before.items():
            np.testing.assert_array_equal(js.load(path).swimmer.position[: len(position)], position)
        # A run that had started again would give the same numbers.
        assert not list(folder.rglob("*.old*"))
        if name == "sweep":
            rows = csv.DictReader((folder / name / "results.csv").read_text().splitlines())
            speeds = [expected[path]["relative_speed"] for path in sorted(expected)]
            np.testing.assert_allclose([float(row["relative_speed"]) for row in rows], speeds, rtol=1e-6)

    @pytest.mark.slow
    def test_a_fit_opens_whole_and_goes_on(self, folder):
        assert_agree(release.fitted(folder, 0), NUMBERS["fit"], 1e-13)
        assert_agree(release.fitted(folder, 4), NUMBERS["longer fit"], 1e-6)
