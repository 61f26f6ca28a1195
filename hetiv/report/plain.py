"""A layout as plain text or Markdown."""

import textwrap

from hetiv.report.layout import Cell, Layout, Row, escaper, one_line

_WIDTH = 88
_GAP = "  "
escape_markdown = escaper(
    {character: "\\" + character for character in "\\`*_[]|#$~^{}"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
)


def render_text(layout: Layout) -> str:
    """Return the table with ASCII rules, and its facts and notes wrapped."""
    hang = any(cell.stars for part in layout.sections for row in part for cell in row)
    parts = [
        [[_hung(c, hang and j > 0) for j, c in enumerate(row)] for row in part]
        for part in layout.sections
    ]
    widths = _widths(layout, [row for part in parts for row in part])
    total = sum(widths) + len(_GAP) * (len(widths) - 1)
    wrap = max(total, _WIDTH)
    lines = textwrap.wrap(one_line(layout.caption or ""), wrap)
    indent = max((len(name) for name, _ in layout.facts), default=0) + 2
    for name, value in layout.facts:
        lines += _wrap(one_line(name).ljust(indent) + one_line(value), wrap, indent)
    lines.append("=" * total)
    for heading in layout.header:
        lines += _heading(heading, widths, layout.centred)
    for part in parts:
        lines.append("-" * total)
        blocks = [max(len(row[j]) for row in part) for j in range(len(widths))]
        for row in part:
            cells = [t.rjust(n) for t, n in zip(row, blocks, strict=True)]
            place = str.center if layout.centred else str.rjust
            placed = [place(t, w) for t, w in zip(cells[1:], widths[1:], strict=True)]
            lines.append(_GAP.join([row[0].ljust(widths[0]), *placed]))
    lines.append("=" * total)
    lines += [line for note in layout.notes for line in _wrap(one_line(note), wrap, 2)]
    return "\n".join(line.rstrip() for line in lines)


def _wrap(text: str, width: int, indent: int) -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=" " * indent, break_on_hyphens=False)


def _hung(cell: Cell, hang: bool) -> str:
    """Pad a cell so that stars and closing brackets hang to the right of the digits."""
    text = one_line(cell.text)
    if not hang:
        return text
    return text + cell.stars.ljust(2 if text.endswith((")", "]")) else 3)


def _widths(layout: Layout, rows: list[list[str]]) -> list[int]:
    widths = [max((len(row[j]) for row in rows), default=0) for j in range(layout.n_columns)]
    for heading in reversed(layout.header):
        first = 0
        for cell in heading:
            room = sum(widths[first : first + cell.span]) + len(_GAP) * (cell.span - 1)
            for extra in range(len(cell.text) - room):
                widths[first + extra % cell.span] += 1
            first += cell.span
    return widths


def _heading(row: Row, widths: list[int], centred: bool) -> list[str]:
    texts, rules, first = [], [], 0
    for cell in row:
        room = sum(widths[first : first + cell.span]) + len(_GAP) * (cell.span - 1)
        place = str.ljust if first == 0 else str.center if centred else str.rjust
        texts.append(place(one_line(cell.text), room))
        rules.append(("-" if cell.ruled else " ") * room)
        first += cell.span
    return [_GAP.join(texts), _GAP.join(rules)][: 1 + any(cell.ruled for cell in row)]


def render_markdown(layout: Layout) -> str:
    """Return a pipe table. It has one header row, so stacked headings are joined."""
    from tabulate import tabulate

    stacked = [[c.text for c in row for _ in range(c.span)] for row in layout.header]
    header = [
        " ".join(escape_markdown(t) for t in texts if t) for texts in zip(*stacked, strict=True)
    ]
    rows = [[escape_markdown(c.text + c.stars) for c in row] for p in layout.sections for row in p]
    align = ["left"] + ["center" if layout.centred else "right"] * (layout.n_columns - 1)
    blocks = [f"**{escape_markdown(layout.caption.strip())}**"] if layout.caption else []
    facts = (f"- {escape_markdown(f'{name}: {value}')}" for name, value in layout.facts)
    blocks += [
        "\n".join(facts),
        tabulate(rows, header, "pipe", disable_numparse=True, colalign=align),
    ]
    blocks += map(escape_markdown, layout.notes)
    return "\n\n".join(block for block in blocks if block)
