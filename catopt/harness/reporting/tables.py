"""A table of text, and its Markdown and LaTeX. Names stay text in both."""

import re
from dataclasses import dataclass, field

from catopt.data.labels import printable

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After the end of a row, these two would be read as its options.
        "[": "{[}",
        "*": "{*}",
        "±": r"$\pm$",
        "²": r"$^2$",
        "∞": r"$\infty$",
        "–": "--",
    }
)


@dataclass(frozen=True)
class Table:
    """Rows under headings. The first `n_text` columns are words, and the rest are numbers."""

    title: str
    note: str
    columns: list[str]
    sections: dict[str, list[list[str]]]
    n_text: int = 1
    # {(heading, first cell): (data set, series)}, where those two do not say it themselves.
    subjects: dict[tuple[str, str], tuple[str, str]] = field(default_factory=dict)

    def subject(self, heading: str, row: list[str]) -> tuple[str, str]:
        """The data set and the series that a row is about."""
        return self.subjects.get((heading, row[0]), (heading, row[0]))

    def markdown(self) -> str:
        def line(cells: list[str]) -> str:
            return f"| {' | '.join(map(_markdown, cells))} |"

        rule = "|---" * self.n_text + "|---:" * (len(self.columns) - self.n_text) + "|"
        lines = [f"## {self.title}", "", self.note, ""]
        for heading, rows in self.sections.items():
            lines += [f"### {_markdown(heading)}", "", line(self.columns), rule]
            lines += [*map(line, rows), ""]
        return "\n".join(lines)

    def latex(self) -> str:
        def line(cells: list[str]) -> str:
            return " & ".join(map(_latex, cells)) + r" \\"

        width = len(self.columns)
        lines = [
            rf"\begin{{longtable}}{{{'l' * self.n_text}{'r' * (width - self.n_text)}}}",
            rf"\caption{{{_latex(f'{self.title}. {self.note}')}}} \\",
            r"\toprule",
            line(self.columns),
            r"\endhead",
        ]
        for heading, rows in self.sections.items():
            lines += [
                r"\midrule",
                rf"\multicolumn{{{width}}}{{l}}{{\emph{{{_latex(heading)}}}}} \\",
            ]
            lines += map(line, rows)
        return "\n".join([*lines, r"\bottomrule", r"\end{longtable}", ""])


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$~#]", r"\\\g<0>", printable(text))


def _latex(text: str) -> str:
    return printable(text).translate(_LATEX)
