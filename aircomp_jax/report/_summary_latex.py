"""A table as LaTeX that needs no package. It compiles by itself, and a paper can `\\input` it."""

import re
import unicodedata
import warnings

from aircomp_jax._core.errors import UsageError
from aircomp_jax.report._summary_cells import MISSING, Cells

MAX_ROWS, MAX_CHARACTERS = 400, 500
"""TeX has no lengths over 5.7 m, and a row may have a note."""
_SIGNS = {
    **{each: f"\\{each}" for each in "_%&$#{}"},
    # After \\, a row must not begin with [ or *. The others would join in ligatures.
    **{each: f"{{{each}}}" for each in "[]*"},
    **{each: f"{each}{{}}" for each in "!?"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", '"': r"\texttt{\char34}", "`": r"\`{}"},
    **{"–": "--{}", "—": "---{}", "‘": "`{}", "’": "'{}", "“": "``{}", "”": "''{}", "…": r"\dots{}"},
    **{"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ø": r"\o{}", "Ø": r"\O{}"},
    **{"ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}", "§": r"\S{}"},
}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi mathit{o} pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega"
)
_MATH = {
    **{chr(ord("α") + at): f"\\{name}" for at, name in enumerate(_GREEK.split())},
    **{"Γ": r"\Gamma", "Δ": r"\Delta", "Θ": r"\Theta", "Λ": r"\Lambda", "Ξ": r"\Xi", "Π": r"\Pi"},
    **{"Σ": r"\Sigma", "Υ": r"\Upsilon", "Φ": r"\Phi", "Ψ": r"\Psi", "Ω": r"\Omega", "µ": r"\mu"},
    **{"°": r"^\circ", "±": r"\pm", "×": r"\times", "·": r"\cdot", "÷": r"\div", "−": "-", "√": r"\surd"},
    **{"≤": r"\leq", "≥": r"\geq", "≈": r"\approx", "≠": r"\neq", "∞": r"\infty", "→": r"\rightarrow"},
    **{each: f"^{digit}" for digit, each in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{each: f"_{digit}" for digit, each in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_POWER = re.compile(r"e([+-])0*(\d+)")

# `\begin{document}` sets `\@nodocument` to `\relax`, which tells a paper from a file that stands alone.
_TEMPLATE = r"""% Made by aircomp_jax. Compile it with pdflatex, or put it in a paper with
%   \begin{table*} \resizebox{\textwidth}{!}{\input{FILE}} \caption{...} \end{table*}
\csname @\expandafter\ifx\csname @nodocument\endcsname\relax gobble\else firstofone\fi\endcsname{%
\documentclass{article}\begin{document}\def\aircompalone{}}%
\begingroup
\setbox0=\hbox{\begin{tabular}{<columns>}
\hline
<header> \\
\hline
<rows>
\hline
\end{tabular}}%
\setbox0=\vbox{\hsize=\wd0 \box0 \smallskip\footnotesize\raggedright\noindent
<notes>\par}%
\ifdefined\aircompalone
\ifdefined\pdfpagewidth\else\let\pdfpagewidth\pagewidth\let\pdfpageheight\pageheight\fi
\pdfpagewidth=\dimexpr\wd0+1cm\relax \pdfpageheight=\dimexpr\ht0+\dp0+1cm\relax
\hoffset=\dimexpr5mm-1in\relax \voffset=\hoffset \shipout\box0
\else\leavevmode\box0 \fi
\endgroup
\ifdefined\aircompalone\def\aircompalone{\end{document}}\expandafter\aircompalone\fi
"""


def as_latex(cells: Cells) -> str:
    """Only ASCII, so that the paper's engine and encoding do not matter."""
    texts = cells.text_columns
    if len(cells.rows) > MAX_ROWS or any(len(row[0]) > MAX_CHARACTERS for row in cells.rows):
        raise UsageError(
            f"A .tex table can have at most {MAX_ROWS} rows, with names of at most {MAX_CHARACTERS} "
            "characters; name fewer folders, shorten the labels, or write a .csv."
        )
    notes = [*([f"All rows: {cells.title}."] if cells.title else []), *cells.notes]
    every = unicodedata.normalize("NFC", "".join([*notes, *(row[0] for row in cells.rows)]))
    if unknown := [each for each in dict.fromkeys(every) if _character(each) is None]:
        warnings.warn(
            f"Plain LaTeX has no {' '.join(unknown[:10])}, so the table gives their code points, as in "
            f"[U+{ord(unknown[0]):04X}]. Give a --label without them.",
            stacklevel=2,
        )
    rows = ([*map(_text, row[:texts]), *map(_number, row[texts:])] for row in cells.rows)
    fields = {
        "columns": "l" * texts + "r" * (len(cells.header) - texts),
        "header": " & ".join(map(_text, cells.header)),
        "rows": "\n".join(" & ".join(row) + r" \\" for row in rows),
        "notes": "\n".join(map(_text, notes)),
    }
    return re.sub(r"<(\w+)>", lambda match: fields[match[1]], _TEMPLATE)


def _text(text: str) -> str:
    text = unicodedata.normalize("NFC", text)
    pieces = (_character(each) or f"{{[}}U+{ord(each):04X}{{]}}" for each in text)
    # Two hyphens, commas or apostrophes would become one sign.
    joins = (
        each in "-,'" and following in "-,'–—’”"
        for each, following in zip(text, text[1:] + " ", strict=False)
    )
    return "".join(piece + ("{}" if join else "") for piece, join in zip(pieces, joins, strict=True))


def _character(character: str) -> str | None:
    if character in _SIGNS or character.isascii():
        return _SIGNS.get(character, character)
    if character in _MATH:
        return f"${_MATH[character]}$"
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if not (letter.isascii() and letter.isalpha() and marks and all(mark in _ACCENTS for mark in marks)):
        return None
    for mark in marks:
        letter = f"\\{_ACCENTS[mark]}{{{letter}}}"
    return letter


def _number(text: str) -> str:
    """One of our own cells."""
    if text == MISSING:
        return "--"
    text = _POWER.sub(lambda match: rf"$\times10^{{{match[1].strip('+')}{match[2]}}}$", text)
    return re.sub(r"(?<!\{)-", "$-$", text).replace("±", r"$\pm$").replace("inf", r"$\infty$")
