"""A layout as LaTeX that needs only booktabs."""

import re
import textwrap
import unicodedata

from hetiv.errors import HetivError
from hetiv.report.layout import Cell, Layout, Raw, Row, escaper

_SYMBOLS = {
    "−": "-", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty",
    "→": r"\rightarrow", "←": r"\leftarrow", "√": r"\surd", "′": "'", "×": r"\times", "±": r"\pm",
    "²": "^2", "³": "^3", "₀": "_0", "₁": "_1", "₂": "_2", "ᵢ": "_i", "∆": r"\Delta",
}  # fmt: skip


def _greek() -> dict[str, str]:
    letters = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
    names = [unicodedata.name(c).split()[-1].lower().replace("lamda", "lambda") for c in letters]
    return {
        c: "\\" + (n.title() if c.isupper() else n) for c, n in zip(letters, names, strict=True)
    }


_escape = escaper(
    {character: "\\" + character for character in "_%&#${}"}
    | {character: f"${command}$" for character, command in (_SYMBOLS | _greek()).items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "`": r"\texttt{\char18}",
    }
)


def escape(text: str) -> str:
    """Return LaTeX that prints the text."""
    if isinstance(text, Raw):
        return str(text)
    escaped = re.sub(r"-(?=-)", "-{}", _escape(text))
    return "{}" + escaped if escaped.lstrip()[:1] in ("[", "*") else escaped  # not options of \\


def render(layout: Layout) -> str:
    """Return a `table` environment whose notes are as wide as its body."""
    if layout.label is not None and re.search(r"[%#\\{}~^$&\s]", layout.label):
        raise HetivError(f"label={layout.label!r} is no LaTeX key. Use letters, digits and :-_.")
    lines = [r"\begin{table}[htbp]", r"\centering"]
    if layout.caption is not None or layout.label is not None:
        lines.append(rf"\caption{{{escape(layout.caption or '')}}}")
        lines += [rf"\label{{{layout.label}}}"] if layout.label else []
        lines.append(r"\smallskip")
    lines += _type_size(layout)
    align = ("c" if layout.centred else "r") * (layout.n_columns - 1)
    lines += [r"\sbox0{%", rf"\begin{{tabular}}{{l{align}}}", r"\toprule"]
    for row in layout.header:
        lines += [" & ".join(map(_heading, row)) + r" \\", *_group_rules(row)]
    for section in layout.sections:
        lines += [r"\midrule", *(" & ".join(map(_cell, row)) + r" \\" for row in section)]
    lines += [r"\bottomrule", r"\end{tabular}}", r"\makebox[\linewidth]{\usebox0}"]
    notes = [f"{escape(name)}: {escape(value)}." for name, value in layout.facts]
    if notes := notes + [_note(note) for note in layout.notes]:
        lines += [
            r"\par\smallskip",
            r"\makebox[\linewidth]{\parbox{\ifdim\wd0<.6\linewidth .6\linewidth\else\wd0\fi}{%",
            r"\footnotesize " + "\n".join(notes) + "}}",
        ]
    return "\n".join([*lines, r"\end{table}"])


def _note(text: str) -> str:
    """Escape a note; set a legend of stars as mathematics that no line break can split."""
    if not re.fullmatch(r"(\*+ p < [\d.]+(, |\.$))+", text):
        return escape(text)
    return re.sub(r"(\*+) p < (\d+\.\d+)", r"\\mbox{$^{\1}p<\2$}", text)


def _type_size(layout: Layout) -> list[str]:
    """Shrink the type of a wide table, and leave room for hanging stars and minus signs."""
    size = [r"\footnotesize"] if layout.n_columns > 6 else [r"\small"] * (layout.n_columns > 4)
    return [*size, r"\setlength{\tabcolsep}{.95em}"] if layout.centred else size


def _cell(cell: Cell) -> str:
    if not cell.number:
        return escape(cell.text)
    # Signs and stars hang outside the number, so that centred decimals line up.
    text = re.sub(r"(-?)inf", r"$\1\\infty$", escape(cell.text))
    text = re.sub(r"e\+?(-?)0*(\d+)", r"$\\times 10^{\1\2}$", text)
    text = re.sub(r"(?<=[ (\[])-", "$-$", re.sub(r"^-", r"\\llap{$-$}", text))
    return text + (rf"\rlap{{$^{{{cell.stars}}}$}}" if cell.stars else "")


def _heading(cell: Cell) -> str:
    lines = [cell.text]
    if not isinstance(cell.text, Raw) and len(cell.text) > 10 * cell.span:
        lines = textwrap.wrap(
            cell.text, 10 * cell.span, break_long_words=False, break_on_hyphens=False
        )
    text = r" \\ ".join(map(escape, lines))
    if len(lines) > 1:
        text = rf"\begin{{tabular}}[b]{{@{{}}c@{{}}}}{text}\end{{tabular}}"
    return rf"\multicolumn{{{cell.span}}}{{c}}{{{text}}}" if cell.span > 1 else text


def _group_rules(row: Row) -> list[str]:
    rules, first = [], 1
    for cell in row:
        if cell.ruled:
            rules.append(rf"\cmidrule(lr){{{first}-{first + cell.span - 1}}}")
        first += cell.span
    return [" ".join(rules)] if rules else []
