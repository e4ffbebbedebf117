"""The classes of docs/extending.md, exactly as it prints them."""

from tests.test_docs import ROOT, examples, run

SOURCES = {
    source.partition("\nclass ")[2].partition("(")[0]: source
    for source in examples(ROOT / "docs/extending.md")
    if "\nclass " in source
}
TwoPath, Cophased, Repetition, OneBit = (
    run(SOURCES[name], {"__name__": __name__})[name]
    for name in ("TwoPath", "Cophased", "Repetition", "OneBit")
)
