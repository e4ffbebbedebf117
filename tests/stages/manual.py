"""The stages of docs/stages.md, exactly as it prints them, without the lines that use them."""

import ast

from tests.test_docs import ROOT, examples, run

_DEFINITIONS = ast.Import | ast.ClassDef | ast.FunctionDef
SOURCE = "\n".join(
    ast.unparse(statement)
    for source in examples(ROOT / "docs/stages.md")
    for statement in ast.parse(source).body
    if isinstance(statement, _DEFINITIONS)
)
_NAMES = run(SOURCE, {"__name__": __name__})
Clip, Momentum, TopK, Pool, median = (_NAMES[name] for name in ("Clip", "Momentum", "TopK", "Pool", "median"))
