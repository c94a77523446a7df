"""Shortens the names that only the firmware's own code sees.

MicroPython keeps each distinct name in RAM, in pools that double: the 621st name alone costs 4.5 kB.
"""

import ast
import itertools
from array import array
from collections import Counter, defaultdict, deque
from io import BytesIO
from pathlib import Path
from types import GeneratorType

from evencell.config import paths
from evencell.deploy.syntax import (
    as_text,
    bare,
    classes,
    defined,
    functions,
    is_constant,
    methods,
    nodes,
    stored,
    texts,
)

Edit = tuple[int, int, str, str]  # line, column, old name, new name

_KINDS = (
    str,
    bytes,
    bytearray,
    int,
    float,
    list,
    dict,
    set,
    array,
    deque,
    memoryview,
    BytesIO,
    OSError,
    GeneratorType,
)
_HARDWARE = "any init irq off on read_u16 readfrom_mem_into recv txdone value write_readinto writeto_mem"
_BUILT_IN = {name for kind in _KINDS for name in dir(kind)}.union(_HARDWARE.split())  # of objects not ours
_FOUND_BY_PREFIX = ("__", "_set_up")
_ANY_CLASS = ""


class Survey:
    """Which names are the firmware's own to change. `trees` are by module name, and not yet linked.

    Without `public`, only those that start with an underscore are.
    """

    def __init__(
        self, trees: dict[str, ast.Module], used_outside: frozenset[str], public: bool = True
    ) -> None:
        self.meanings: dict[str, dict[str, str]] = defaultdict(dict)  # of each short member, by class
        self._public = public
        self._keywords = {name[:-1] for name in used_outside if name.endswith("=")}
        self._spelled = set(used_outside)  # in a string, or by other code
        self._families = _families([owner for tree in trees.values() for owner in classes(tree)])
        self._users: dict[str, set[str]] = defaultdict(set)  # the families that each member is asked of
        own, kept = set(), set(_BUILT_IN)
        for module, tree in trees.items():
            attributes = nodes(tree, ast.Attribute)
            set_here = {a.attr for a in attributes if isinstance(a.ctx, ast.Store)}
            own |= (
                set_here | {method.name for method in methods(tree)} | {node.id for node in _defaults(tree)}
            )
            self._note_users(tree, attributes)
            self._keywords |= _keywords(tree)
            self._spelled |= _strings(tree)
            kept |= _plain_names(tree, attributes)
            if module.startswith("bms.ports"):  # their names go to built-ins, and over lockstep's line
                names = {a.attr for a in attributes} | {method.name for method in methods(tree)}
                kept |= {name for name in names if name[0] != "_"}
        self.members = {name for name in own - kept if self._is_own(name)}

    def _note_users(self, tree: ast.Module, attributes: list[ast.Attribute]) -> None:
        """Only of `self` is the class known. Anything else may be an object of any class."""
        of_self = set()
        for owner in classes(tree):
            for node in _defaults(owner):
                self._users[node.id].add(self._families[owner.name])
            for method in functions(owner):
                self._users[method.name].add(self._families[owner.name])
                for node in nodes(method, ast.Attribute) if _has_plain_self(method) else ():
                    if ast.unparse(node.value) in ("self", "super()"):
                        self._users[node.attr].add(self._families[owner.name])
                        of_self.add(node)
        for node in {*attributes} - of_self:
            self._users[node.attr].add(_ANY_CLASS)

    def _is_own(self, name: str) -> bool:
        hidden = self._public or name.startswith("_")
        return hidden and name not in self._spelled and not name.startswith(_FOUND_BY_PREFIX)

    def globals_of(self, units: list[ast.Module], linked: list[bool]) -> list[set[str]]:
        """For each file, the top-level names that no other uses. One that is not linked keeps the public."""
        shared = set(self._keywords)
        for unit in units:
            shared |= {alias.name for alias in nodes(unit, ast.alias)}
            shared |= {node.attr for node in nodes(unit, ast.Attribute) if node.attr[0] != "_"}
            shared |= {name for owner in classes(unit) for part in _fields(owner) for name in stored(part)}
        return [
            {name for name in {*defined(unit)} - shared if self._is_own(name) and (joined or name[0] == "_")}
            for unit, joined in zip(units, linked, strict=True)
        ]

    def rename(self, units: list[ast.Module], own_globals: list[set[str]]) -> list[dict[str, str]]:
        """Members, parameters and globals all become _0, _1..., so that they share those few names.

        Returns each file's new globals by their old names, and adds them to `own_globals`.
        """
        attributes = [node for unit in units for node in nodes(unit, ast.Attribute)]
        members = self._numbered(
            Counter([node.attr for node in attributes] + [m.name for u in units for m in methods(u)])
        )
        for node in attributes:
            node.attr = members.get(node.attr, node.attr)
        renamed = []
        for unit, own in zip(units, own_globals, strict=True):
            for method in methods(unit):
                method.name = members.get(method.name, method.name)
            defaults = {node: members.get(node.id, node.id) for node in _defaults(unit)}
            everything = methods(unit) + functions(unit)
            for function in everything:
                if not nodes(function, ast.Nonlocal):
                    _number(function, [a.arg for a in function.args.args if a.arg not in self._keywords])
            renamed.append(_rename_globals(unit, own, max((len(f.args.args) for f in everything), default=0)))
            for node, name in defaults.items():
                node.id = name
        return renamed

    def _numbered(self, uses: Counter[str]) -> dict[str, str]:
        """Two members share a number only if no object can be asked for both. Common ones get low ones."""
        taken: dict[int, set[str]] = defaultdict(set)
        names = {}
        ranked = [name for name, _ in uses.most_common() if name in self.members]
        for name in sorted(ranked, key=lambda name: _ANY_CLASS in self._users[name]):
            users = self._users[name]
            alone = _ANY_CLASS in users
            number = next(n for n in itertools.count() if not (taken[n] if alone else taken[n] & users))
            taken[number] |= users
            names[name] = f"_{number}"
            owners = [owner for owner, family in self._families.items() if family in users]
            self.meanings[f"_{number}"] |= dict.fromkeys([_ANY_CLASS] if alone else owners, name)
        return names


def _families(owners: list[ast.ClassDef]) -> dict[str, str]:
    """For each class's name, one that stands for all those that inheritance joins it to."""
    groups: list[set[str]] = []
    for owner in owners:
        group = {owner.name, *(ast.unparse(base).rpartition(".")[2] for base in owner.bases)}
        groups = [other for other in groups if not other & group] + [
            group.union(*(g for g in groups if g & group))
        ]
    return {name: min(group) for group in groups for name in group}


def _has_plain_self(method: ast.FunctionDef) -> bool:
    """Whether `self` is the object all through the method."""
    parameters = [argument.arg for argument in nodes(method, ast.arg)]
    is_first = [argument.arg for argument in method.args.args[:1]] == ["self"] and not method.decorator_list
    return is_first and parameters.count("self") == 1 and "self" not in stored(method)


def shortened(source: Path, used_outside: frozenset[str] = frozenset(), public: bool = False) -> str:
    """The text of one module of the `bms` package, with names that suit all the others' as given here."""
    trees = {
        ".".join(path.relative_to(paths.FIRMWARE).parts): ast.parse(bare(path.read_text(encoding="utf-8")))
        for path in sorted((paths.FIRMWARE / "bms").rglob("*.py"))
    }
    Survey(trees, used_outside | names_in_scripts(), public).rename([*trees.values()], [set()] * len(trees))
    return as_text(trees[".".join(source.relative_to(paths.FIRMWARE).parts)])


def shorten_locals(tree: ast.Module) -> None:
    """For source that the board compiles, which keeps even its local names. No call may use keywords."""
    for function in nodes(tree, ast.FunctionDef):
        _number(function, [arg.arg for arg in function.args.args] + stored(function))


def names_in(source: str) -> frozenset[str]:
    """The firmware's names that some other code may use, to pass as `used_outside`. A keyword ends in =."""
    tree = ast.parse(source)
    return frozenset(
        {node.attr for node in nodes(tree, ast.Attribute)}
        | {node.name for node in nodes(tree, ast.FunctionDef, ast.alias)}
        | {f"{name}=" for name in _keywords(tree)}
        | {name for owner in classes(tree) for part in _fields(owner) for name in stored(part)}
        | _strings(tree)
    )


def names_in_scripts() -> frozenset[str]:
    """Those that main.py and the other files beside the package use."""
    sources = (bare(path.read_text(encoding="utf-8")) for path in paths.FIRMWARE.glob("*.py"))
    return frozenset(name for source in sources for name in names_in(source) if not name.startswith("_"))


def _number(function: ast.FunctionDef, local_names: list[str]) -> None:
    names = {name: f"_{number}" for number, name in enumerate(dict.fromkeys(local_names))}
    for part in function.args.args + function.body:
        _rename_variables(part, names)


def _rename_variables(tree: ast.AST, names: dict[str, str]) -> None:
    for node in nodes(tree, ast.arg, ast.Name, ast.Global):
        if isinstance(node, ast.arg):
            node.arg = names.get(node.arg, node.arg)
        elif isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
        else:
            node.names = [names.get(name, name) for name in node.names]


def _rename_globals(unit: ast.Module, own: set[str], first: int) -> dict[str, str]:
    """A constant only gains an underscore: the compiler keeps no such one."""
    constants = [name for node in unit.body if is_constant(node) for name in stored(node)]
    others = [name for name in defined(unit) if name in own and name not in constants]
    names = {name: f"_{number}" for number, name in enumerate(others, first)}
    names |= {name: f"_{name}_" for name in constants if name in own and name[0] != "_"}
    own.update(names.values())
    _rename_variables(unit, names)
    for node in unit.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            node.name = names.get(node.name, node.name)
    return names


def _fields(owner: ast.ClassDef) -> list[ast.stmt]:
    return [part for part in owner.body if not isinstance(part, ast.FunctionDef)]


def _defaults(tree: ast.Module | ast.ClassDef) -> set[ast.Name]:
    """The private names that a class's body sets, which are its members like any other."""
    parts = [
        part for owner in nodes(tree, ast.ClassDef) for part in _fields(owner) if isinstance(part, ast.Assign)
    ]
    return {
        node for part in parts for node in part.targets if isinstance(node, ast.Name) and node.id[0] == "_"
    }


def _keywords(tree: ast.Module) -> set[str]:
    """With `**`, any of the module's strings may be one."""
    given = {node.arg for node in nodes(tree, ast.keyword)}
    return given - {None} | (_strings(tree) if None in given else set())


def _strings(tree: ast.Module) -> set[str]:
    """Names that `getattr` may be given. A state's method is found by its name after an underscore."""
    found = {str(node.value) for node in texts(tree)}
    for call in nodes(tree, ast.Call):
        if ast.unparse(call.func).endswith("namedtuple"):  # its fields may be in one string
            found |= {word for node in texts(call) for word in str(node.value).split()}
    members = {method.name for method in methods(tree)} | {node.id for node in _defaults(tree)}
    return found | ({f"_{string}" for string in found} & members if "_" in found else set())


def _plain_names(tree: ast.Module, attributes: list[ast.Attribute]) -> set[str]:
    """Those that follow a dot in some places, but are set without one, or by a built-in module."""
    imported = {alias.name for node in tree.body if isinstance(node, ast.Import) for alias in node.names}
    return (
        {name for name in defined(tree) if name[0] != "_"}
        | {
            name.id
            for owner in classes(tree)
            for part in _fields(owner)
            for name in {*nodes(part, ast.Name)} - _defaults(owner)
        }
        | {node.attr for node in attributes if getattr(node.value, "id", "") in imported}
    )
