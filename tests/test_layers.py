"""The engine knows no physics, and the built-in components use nothing that a third party cannot."""

import ast
import re
from pathlib import Path

import cosim

ROOT = Path(__file__).resolve().parents[1]


def imports(folder, package):
    """Yield (file, dotted name) for everything that the files under `folder` import."""
    for path in sorted((ROOT / folder).rglob("*.py")):
        home = [*package.split("."), *path.relative_to(ROOT / folder).parts[:-1]]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = home[: len(home) + 1 - node.level] if node.level else []
                yield from ((path, ".".join(filter(None, [*base, node.module, alias.name]))) for alias in node.names)


def test_the_engine_never_imports_components():
    found = list(imports("cosim", "cosim"))
    assert found
    assert [item for item in found if item[1].startswith(("cosim.components", "components"))] == []


def test_components_use_only_the_public_api():
    public = {f"cosim.{name}" for name in cosim.__all__}
    engine = [(path, name) for path, name in imports("components", "cosim.components") if name.split(".")[0] == "cosim"]
    assert [(path, name) for path, name in engine if name not in public and ".components." not in name] == []
    assert [path for path in (ROOT / "components").rglob("*.py") if "._member" in path.read_text("utf-8")] == []


def test_text_files_are_opened_with_an_explicit_encoding():
    """The default differs between systems, and ruff's rule for this sees only paths whose type it can tell."""
    unspecified = []
    for path in [*(ROOT / "cosim").rglob("*.py"), *(ROOT / "components").rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call):
                name, call = ast.unparse(node.func), ast.unparse(node)
                text = name.rpartition(".")[2] in ("open", "read_text", "write_text")
                binary = name in ("os.open", "archive.open") or re.search(r"'[rwax+]+b\+?'", call)
                if text and not binary and not re.search("encoding=|'utf-8'", call):
                    unspecified.append(f"{path}:{node.lineno}")
    assert unspecified == []
