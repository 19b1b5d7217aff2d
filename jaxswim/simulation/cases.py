"""The members of a scan: each parameter goes to the seeding, to the system or to `simulate`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxswim.errors import InputError
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.module import paths_to
from jaxswim.simulation.simulate import simulate
from jaxswim.simulation.stacking import Member
from jaxswim.system.system import System

_STEPPING = list(inspect.signature(simulate).parameters)[2:]
_SIZES = ("segments", "head_radius", "head_axes", "flagella")
_HINT = "scan a function that seeds, as in js.scan(js.suspension, ..., swimmer=js.Swimmer())"


class Cases:
    """Makes members from the parameters of these names, and seeds only once for the same arguments."""

    def __init__(self, base: Member | Callable[..., Member], names: Sequence[str]):
        self._build = base if callable(base) else lambda: base
        self._seeded: dict[tuple[int, ...], Member] = {}
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{twice[0]} is given twice" + ", as seeds set it" * (twice[0] == "key"))
        if "periods" not in names:
            raise InputError("a scan needs the length of its runs, such as periods=3")
        signature = inspect.signature(self._build)
        takes_any = any(one.kind is one.VAR_KEYWORD for one in signature.parameters.values())
        self._stepping = [name for name in names if name in _STEPPING]
        rest = [name for name in names if name not in _STEPPING]
        self._seeding = [n for n in rest if n in signature.parameters or (takes_any and n.isidentifier())]
        rest = [name for name in rest if name not in self._seeding]
        # The start depends on the swimmer's segments and head, so they are set before it is made.
        self._sizes = [n for n in rest if n.removeprefix("swimmer.") in _SIZES and "swimmer" in self._seeding]
        self._changes = [name for name in rest if name not in self._sizes]
        if "key" in self._changes:
            raise InputError(f"seeds need a function with an argument named key: {_HINT}")
        try:
            signature.bind(**dict.fromkeys(self._seeding))
        except TypeError as error:
            raise InputError(
                f"the function to scan is {error}. Give it as a keyword, or seeds for key"
            ) from None

    def make(self, values: Mapping[str, object]) -> tuple[Member, dict[str, Any]]:
        """A (system, start), and the keywords of `simulate`."""
        # By identity, as arrays can't be hashed. The caller keeps the values alive.
        key = tuple(id(values[name]) for name in self._seeding + self._sizes)
        if key not in self._seeded:
            self._seeded[key] = self._seed(values)
        system, start = self._seeded[key]
        system = system.replace({name: values[name] for name in self._changes})
        return (system, start), {name: values[name] for name in self._stepping}

    def _seed(self, values: Mapping[str, Any]) -> Member:
        arguments = {name: values[name] for name in self._seeding}
        for name in self._sizes:
            swimmers = arguments["swimmer"]
            swimmers = [swimmers] if isinstance(swimmers, Swimmer) else swimmers
            if not swimmers:
                raise InputError(f"{name} is a swimmer's, and there is no swimmer")
            resized = [swimmer.replace({name.removeprefix("swimmer."): values[name]}) for swimmer in swimmers]
            arguments["swimmer"] = resized[0] if len(resized) == 1 else resized
        member = self._build(**arguments)
        if not (isinstance(member, tuple | list) and len(member) == 2 and isinstance(member[0], System)):
            raise InputError(
                f"a scan needs a (system, start), or a function that makes one, not {type(member).__name__}"
            )
        for name in self._changes:
            if name == "volume_fraction" or paths_to(member[0], name)[0][-1] == "segments":
                raise InputError(f"another {name} needs another start: {_HINT}")
        return member[0], member[1]
