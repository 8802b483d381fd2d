"""The rest of the package sees only the names that the interpreter exports."""

import ast
from pathlib import Path

from nphformula.formula import interpreter


def test_the_interpreter_is_used_only_through_its_interface():
    folder = Path(interpreter.__file__).parent
    imported = set()
    for path in set(folder.parents[1].rglob("*.py")) - set(folder.glob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and "interpreter" in (node.module or ""):
                assert node.module.endswith("interpreter"), f"{path.name} imports {node.module}"
                imported |= {alias.name for alias in node.names}
    assert imported == set(interpreter.__all__)
