"""From a `System` to the solver's `Model`, in one pass.

It is made with NumPy from whatever is not traced, and its shapes don't depend on the number of filaments. So
making it compiles nothing, and systems of about one size share their compiled code.
"""

import equinox as eqx
import numpy as np

from jaxswim.arrays import namespace, on_host
from jaxswim.checks import has_tracers
from jaxswim.dynamics.model import Model
from jaxswim.dynamics.stepper import SKIN
from jaxswim.geometry.lanes import Packing, arrange, round_up
from jaxswim.mechanics.barrier import CONTACT, REACH
from jaxswim.mechanics.body_forces import BodyForce
from jaxswim.mechanics.contacts import Ceiling, Contacts, WallContacts
from jaxswim.mechanics.elasticity import Beating, Elasticity
from jaxswim.mechanics.joints import Mounts
from jaxswim.mechanics.links import Pairs
from jaxswim.mechanics.springs import Network, Springs
from jaxswim.mechanics.substep import Field, History
from jaxswim.mechanics.term import Term
from jaxswim.mechanics.tether import Tether
from jaxswim.mechanics.transient import TransientNetwork, all_bound
from jaxswim.mobility import ambient
from jaxswim.mobility.fcm import for_bodies
from jaxswim.mobility.fluid import Fluid
from jaxswim.mobility.imposed import ImposedFlow, LeesEdwards
from jaxswim.mobility.thermal.bath import Bath, brownian
from jaxswim.mobility.thin import Thin
from jaxswim.system import body_parts, drives, materials
from jaxswim.system.applied import Applied
from jaxswim.system.internal import SPRINGS, Gauges
from jaxswim.system.layout import Layout
from jaxswim.system.records import BARRIERS, BATH, SHEAR, Recorder
from jaxswim.system.system import System


def packing_for(system: System, longest: int, spare: bool = False) -> Packing | None:
    """How to lay out a system, or a stacked batch of them. `None` leaves its filaments padded.

    `spare` lanes are for systems that may have a few more filaments next time.
    """
    if has_tracers(system.lengths) or not system.mobility.in_any_order:
        return None
    spare = spare and system.box is not None and not system.forces
    rows = longest + system.places.extra_rows
    return arrange(
        system.places.lengths(np.asarray(system.lengths), rows), rows, len(system.swimmer_of), spare
    )


def initial_histories(system: System, still: Field) -> dict[str, History]:
    """The state at time zero of each term that has one."""
    found = {name: term.initial(still) for name, term in _own_terms(system)}
    found |= drives.histories(system, still.dtype)
    if system.springs is not None and system.binding is not None:
        found[SPRINGS] = all_bound(on_host(system.springs), still.dtype)
    if system.shears_its_box:
        found[SHEAR] = LeesEdwards(ambient.Shear()).initial(still)
    if system.is_warm:
        found[BATH] = brownian(still)
    return {name: history for name, history in found.items() if history is not None}


def assemble(
    system: System,
    longest: int,
    packing: Packing | None,
    tolerance: float,
    steps_per_period: int,
    is_sheared: bool,
) -> Model:
    """`is_sheared` says whether the box has a strain, which it keeps when its shear stops."""
    known, places = on_host(system), system.places
    layout, scales = Layout(known, longest, packing), known.units
    fluid = _fluid(layout, system, tolerance, steps_per_period)
    energy = known.thermal.temperature * scales.torque if known.thermal and known.is_warm else None

    # What users may have written is passed on as it is, with JAX's arrays.
    terms: dict[str, Term] = {}
    if is_sheared:
        terms[SHEAR] = LeesEdwards(system.flow or ambient.Shear())  # pyright: ignore[reportArgumentType]
    elif (flow := ambient.suited(system.flow, system.domain)) is not None:
        terms["flow"] = ImposedFlow(flow)
    if known.thermal and energy is not None:
        terms[BATH] = Bath(energy, known.thermal.key, fluid)
    moduli = layout.on_joints(materials.moduli(known, longest) * known.present(longest)[1:])
    strain = materials.preferred_strain(known, longest)
    terms["elasticity"] = Elasticity(
        moduli, None if strain is None else layout.on_joints(strain), Beating.of(system.swimmers)
    )
    is_crowd = (known.lengths > 0).sum() + places.spheres > 1
    terms[BARRIERS[0]] = Contacts(known.barrier, scales.force, namespace(is_crowd).asarray(is_crowd))
    if known.springs is not None and len(known.springs.ends):
        terms[SPRINGS] = _network(layout, known.springs)
    if places.total:
        terms |= body_parts.terms(layout, system)
    if system.wall:
        terms["wall"] = WallContacts(known.barrier, scales.force, layout.outline if places.total else None)
    if (highest := system.mobility.highest(system.domain)) is not None:
        terms["ceiling"] = Ceiling(highest)
    if forces := tuple(force for force in system.forces if not isinstance(force, Term | BodyForce | Tether)):
        terms["forces"] = Applied(forces, packing, places)
    joints = tuple(body_parts.joints(layout, fluid.unbounded))
    terms |= drives.terms(system, moduli, next((one for one in joints if isinstance(one, Mounts)), None))
    terms |= {name: term.located(layout.slots) for name, term in _own_terms(system)}

    swimmers = tuple((one.segments, one.flagellum_count, one.has_head) for one in system.swimmers)
    return Model(
        lanes=layout.lanes,
        radius=layout.radius,
        large=layout.large if places.total else None,
        moduli=moduli.max(axis=0),
        joints=joints,
        terms=tuple(terms.values()),
        names=tuple(terms),
        fluid=fluid,
        domain=system.domain,
        period=scales.period,
        recorder=Recorder(scales, energy, layout.tied, swimmers, Gauges.of(system)),
        around=body_parts.search(layout, REACH + SKIN - CONTACT),
    )


def _own_terms(system: System) -> list[tuple[str, Term]]:
    """The terms among a system's forces, each by its kind and its number among those."""
    terms = [force for force in system.forces if isinstance(force, Term)]
    kinds = [type(term).__name__ for term in terms]
    return [(f"{kind} {kinds[:n].count(kind)}", term) for n, (kind, term) in enumerate(zip(kinds, terms))]


def _fluid(layout: Layout, given: System, tolerance: float, steps_per_period: int) -> Fluid:
    (rows, width), system, local = layout.lanes.present.shape, layout.system, None
    mobility = given.mobility.suited(system.domain, rows * round_up(width), tolerance)
    if materials.is_thin(system):
        each = materials.thickness(system)
        slots = layout.places.merge(namespace(each).broadcast_to(each, (layout.longest, len(each))), fill=1)
        local = Thin(
            layout.packed(slots, 1), system.square_increment(steps_per_period) if system.is_warm else None
        )
    return Fluid(for_bodies(mobility) if layout.places.total else mobility, given.mobility.unbounded(), local)


def _network(layout: Layout, springs: Springs) -> Network:
    xp, count = namespace(springs.ends), len(springs.ends)
    ends = xp.pad(springs.ends, [(0, round_up(count) - count), (0, 0)], constant_values=-1)
    first, second = layout.slots(*(xp.maximum(ends[:, side::2], 0).T for side in (0, 1)))
    law = eqx.tree_at(lambda law: law.ends, springs, None)
    units, pairs = layout.system.units, Pairs(first, second, ends[:, 0] >= 0)
    if springs.binding is None:
        return Network(law, units.spring, pairs)
    return TransientNetwork(law, units.spring, pairs, units.length)
