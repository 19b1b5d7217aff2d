"""A scenario: every setting of one run, by section."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import Field

from jaxswim.mechanics.gaits import Convention
from jaxswim.scenarios import keys

# Only `laboratory.radius` means something else in format 2, so a scenario without it is still in format 1.
FORMAT = 2

Settings = dict[str, Any]  # by dotted key


class Scenario(keys.Section):
    format: keys.Whole = Field(
        default=1, ge=1, le=FORMAT, description=f"1 or {FORMAT} (upgrade jaxswim for more)"
    )
    title: str = Field(
        default="", max_length=1000, description="a text of at most 1,000 characters, in quotes"
    )
    seed: keys.Whole = Field(default=0, ge=0, lt=2**63, description=f"a whole number from 0 to {2**63 - 1:,}")
    convention: Annotated[Convention, keys.AnyCase] = "as-run"
    precision: Annotated[Literal["float64", "float32"], keys.AnyCase] = "float64"
    swimmer: keys.SwimmerKeys = keys.SwimmerKeys()
    dynein: keys.DyneinKeys = keys.DyneinKeys()
    laboratory: keys.LaboratoryKeys = keys.LaboratoryKeys()
    environment: keys.EnvironmentKeys = keys.EnvironmentKeys()
    links: keys.LinkKeys = keys.LinkKeys()
    start: keys.StartKeys = keys.StartKeys()
    fluid: keys.FluidKeys = keys.FluidKeys()
    barrier: keys.BarrierKeys = keys.BarrierKeys()
    gravity: keys.GravityKeys = keys.GravityKeys()
    loads: tuple[keys.LoadKeys, ...] = Field(default=(), description="tables, each headed [[loads]]")
    anchors: tuple[keys.AnchorKeys, ...] = Field(default=(), description="tables, each headed [[anchors]]")
    spheres: tuple[keys.SphereKeys, ...] = Field(default=(), description="tables, each headed [[spheres]]")
    weights: tuple[keys.WeightKeys, ...] = Field(default=(), description="tables, each headed [[weights]]")
    tethers: tuple[keys.TetherKeys, ...] = Field(default=(), description="tables, each headed [[tethers]]")
    time: keys.TimeKeys = keys.TimeKeys()
    output: keys.OutputKeys = keys.OutputKeys()

    def flat(self) -> Settings:
        return flatten(self.model_dump())

    def replace(self, settings: Mapping[str, object]) -> "Scenario":
        """A copy with other values. They are not checked, so they may be traced."""
        scenario = self
        for key, value in settings.items():
            section, _, name = key.partition(".")
            if name:
                value = getattr(scenario, section).model_copy(update={name: value})
            scenario = scenario.model_copy(update={section: value})
        return scenario

    def to_toml(self) -> str:
        nested = self.model_dump(mode="json", exclude_none=True)
        return tomli_w.dumps({name: value for name, value in nested.items() if value not in ({}, [])})


def flatten(nested: Mapping[str, object]) -> Settings:
    flat = {}
    for section, value in nested.items():
        inner = {f"{section}.{name}": v for name, v in value.items()} if isinstance(value, dict) else None
        flat |= {section: value} if inner is None else inner
    return flat
