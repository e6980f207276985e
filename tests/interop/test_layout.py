"""Holds src/ to what docs/architecture.md says of its imports."""

import graphlib
import re
from collections.abc import Iterator
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[2] / "src"
Name = tuple[str, ...]


def module_of(file: Path) -> Name:
    return tuple(
        part for part in file.relative_to(SOURCE).with_suffix("").parts if part not in ("mod", "lib")
    )


def code_of(file: Path) -> str:
    """Without unit tests, comments, strings and character literals."""
    text = file.read_text().split("#[cfg(test)]\nmod tests")[0]
    return re.sub(r"""//[^\n]*|r#".*?"#|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'""", "", text, flags=re.S)


def leaves(tree: str) -> Iterator[tuple[str, Name]]:
    """Each name that a `use` brings in, with its path."""
    while group := re.search(r"([\w:]+)\{([^{}]*)\}", tree):
        spelt_out = ",".join(group[1] + item.strip() for item in group[2].split(",") if item.strip())
        tree = tree.replace(group[0], spelt_out)
    for item in tree.split(","):
        path, _, alias = item.strip().partition(" as ")
        parts = tuple(path.removesuffix("::self").split("::"))
        yield alias or parts[-1], parts


CODE = {
    module_of(file): code_of(file) for file in SOURCE.rglob("*.rs") if file.stem not in ("main", "internals")
}
USES = {
    module: dict(leaf for tree in re.findall(r"\buse ([^;]+);", code) for leaf in leaves(tree))
    for module, code in CODE.items()
}


def defines(module: Name, name: str) -> bool:
    return bool(
        re.search(rf"^pub\S* (async )?(fn|struct|enum|trait|type|const|static) {name}\b", CODE[module], re.M)
    )


def home_of(module: Name, path: Name) -> Name | None:
    """The file that defines what `path` means in `module`, following re-exports. None if another crate does."""
    first, rest = path[0], path[1:]
    exported = [
        (*module, child) for child in re.findall(r"(\w+)::\*", CODE[module]) if (*module, child) in CODE
    ]
    if first in ("crate", "self", "super"):
        here = {"crate": (), "self": module, "super": module[:-1]}[first]
    elif definers := [child for child in exported if defines(child, first)]:
        return definers[0]
    elif (*module, first) in CODE:
        here = (*module, first)
    elif first in USES[module] and USES[module][first][0] != first:
        return home_of(module, USES[module][first] + rest)
    else:
        return None
    return (home_of(here, rest) if rest else None) or here


def imports_of(module: Name) -> set[Name]:
    # An index's re-exports are followed, and so are not its own imports.
    code = re.sub(r"\bpub use [^;]+;", "", CODE[module])
    paths = [path for tree in re.findall(r"\buse ([^;]+);", code) for _, path in leaves(tree)]
    paths += [
        tuple(path.split("::")) for path in re.findall(r"\w+(?:::\w+)+", re.sub(r"\buse [^;]+;", "", code))
    ]
    homes = {home_of(module, path) for path in paths}
    # Naming a folder imports nothing until something in it is named.
    return {
        home
        for home in homes
        if home and home != module and re.search(r"\b(fn|struct|enum|const) ", CODE[home])
    }


IMPORTS = {module: imports_of(module) for module in CODE}
FEATURES = {folder.name for folder in (SOURCE / "features").iterdir() if folder.is_dir()}


def feature_of(module: Name) -> str | None:
    return module[1] if module[:1] == ("features",) and module[1:2] and module[1] in FEATURES else None


def test_no_files_import_each_other_in_a_circle():
    assert ("decision", "decide") in IMPORTS[("front",)], "a re-export is followed to its file"
    graphlib.TopologicalSorter(IMPORTS).prepare()


def test_the_proxy_knows_nothing_of_the_routes():
    assert ("reply", "problem") in IMPORTS[("proxy", "failure")]
    used = {home[0] for module, homes in IMPORTS.items() if module[:1] == ("proxy",) for home in homes}
    assert not used & {"routes", "site", "features", "front"}


def test_a_feature_is_named_only_where_it_is_registered():
    users = {
        "/".join(module)
        for module, homes in IMPORTS.items()
        for home in homes
        if feature_of(home) and feature_of(home) != feature_of(module)
    }
    registries = {
        f"features/{name}" for name in ("settings", "credentials", "routes", "users", "calls", "listeners")
    }
    commands = {"cli/args", "cli/client", "cli/run"}
    # A grant stands on whichever credential gave it.
    assert users == registries | commands | {"features/oauth/credential"}
