"""Giving a system's bodies other forms: those that a batch shares, or those of sizes that are now traced."""

from collections.abc import Sequence

from jaxtyping import Array, Float

from jaxswim.mechanics.forms import Form
from jaxswim.module import with_field
from jaxswim.system.system import System


def forms_for(system: System, sizes: Float[Array, "batch B 3"]) -> list[Form]:
    """Those that its bodies would have, to suit all these sizes."""
    heads = [
        system.swimmers[n]._chosen(sizes[:, body]) or Form() for body, n in enumerate(system.swimmer_heads)
    ]
    return [*heads, *(() if system.spheres is None else system.spheres._chosen(sizes[:, len(heads) :]))]


def with_forms(system: System, forms: Sequence[Form]) -> System:
    heads = dict(zip(system.swimmer_heads, forms))
    swimmers = tuple(with_field(one, "form", heads.get(n)) for n, one in enumerate(system.swimmers))
    spheres = system.spheres and with_field(system.spheres, "forms", tuple(forms[len(heads) :]))
    return with_field(with_field(system, "swimmers", swimmers), "spheres", spheres)
