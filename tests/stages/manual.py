"""The stages of docs/stages.md, exactly as it prints them, without the lines that use them."""

import ast

from tests.test_docs import ROOT, examples, run

_DEFINITIONS = ast.Import | ast.ClassDef | ast.FunctionDef


def definitions(page):
    """The source of a page's imports, classes and functions, and what that defines."""
    statements = (statement for source in examples(ROOT / page) for statement in ast.parse(source).body)
    source = "\n".join(ast.unparse(each) for each in statements if isinstance(each, _DEFINITIONS))
    return source, run(source, {"__name__": __name__})


SOURCE, _NAMES = definitions("docs/stages.md")
Clip, Momentum, TopK, Pool, median = (_NAMES[name] for name in ("Clip", "Momentum", "TopK", "Pool", "median"))
