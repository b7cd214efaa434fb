"""A table of text, and its Markdown and LaTeX. Names stay text in both."""

import re
import unicodedata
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
        "−": "$-$",
        "≤": r"$\le$",
        "≥": r"$\ge$",
        "×": r"$\times$",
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

    #: Headings above the numbers' own, each over an equal part of them.
    groups: list[str] = field(default_factory=list)

    @property
    def headings(self) -> list[str]:
        """The columns, each with its group."""
        each = (len(self.columns) - self.n_text) // (len(self.groups) or 1)
        above = [f"{group}: " for group in self.groups for _ in range(each)]
        above = [""] * (len(self.columns) - len(above)) + above
        return [group + column for group, column in zip(above, self.columns, strict=True)]

    def subject(self, heading: str, row: list[str]) -> tuple[str, str]:
        """The data set and the series that a row is about."""
        return self.subjects.get((heading, row[0]), (heading, row[0]))

    def markdown(self) -> str:
        def line(cells: list[str]) -> str:
            return f"| {' | '.join(map(_markdown, cells))} |"

        rule = "|---" * self.n_text + "|---:" * (len(self.columns) - self.n_text) + "|"
        lines = [f"## {self.title}", "", self.note, ""]
        for heading, rows in self.sections.items():
            lines += [f"### {_markdown(heading)}", ""] * bool(heading) + [line(self.headings), rule]
            lines += [*map(line, rows), ""]
        return "\n".join(lines)

    def latex(self) -> str:
        """As a longtable with its caption, which may run over pages."""
        caption = rf"\caption{{{_latex(f'{self.title}. {self.note}')}}} \\"
        lines = [self._begin("longtable"), caption, *self._head(), r"\endhead", *self._body()]
        return "\n".join([*lines, r"\end{longtable}", ""])

    def tabular(self) -> str:
        """For a paper: the table alone, with its title and note as a comment."""
        comment = f"% {printable(self.title)}. {printable(self.note)}"
        lines = [comment, self._begin("tabular"), *self._head(), *self._body()]
        return "\n".join([*lines, r"\end{tabular}", ""])

    def _begin(self, environment: str) -> str:
        numbers = len(self.columns) - self.n_text
        return rf"\begin{{{environment}}}{{{'l' * self.n_text}{'r' * numbers}}}"

    def _head(self) -> list[str]:
        if not self.groups:
            return [r"\toprule", _line(self.columns)]
        each = (len(self.columns) - self.n_text) // len(self.groups)
        spans = (rf"\multicolumn{{{each}}}{{c}}{{{_latex(group)}}}" for group in self.groups)
        firsts = range(self.n_text + 1, len(self.columns) + 1, each)
        rules = " ".join(rf"\cmidrule(lr){{{first}-{first + each - 1}}}" for first in firsts)
        above = " & ".join([*[""] * self.n_text, *spans]) + r" \\"
        return [r"\toprule", above, rules, _line(self.columns)]

    def _body(self) -> list[str]:
        lines = []
        for heading, rows in self.sections.items():
            title = rf"\multicolumn{{{len(self.columns)}}}{{l}}{{\emph{{{_latex(heading)}}}}} \\"
            lines += [r"\midrule", *[title] * bool(heading), *map(_line, rows)]
        return [*lines, r"\bottomrule"]


def _line(cells: list[str]) -> str:
    return " & ".join(map(_latex, cells)) + r" \\"


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$~#]", r"\\\g<0>", printable(text))


def _latex(text: str) -> str:
    text = re.sub(r"(?<!\S)-(?=\d)", "−", printable(text)).translate(_LATEX)
    return re.sub("[α-ξπρσ-ωΓΔΘΛΞΠΣΦΨΩ]", _greek, text)


def _greek(letter: re.Match[str]) -> str:
    """pdfLaTeX knows these only as mathematics."""
    name = unicodedata.name(letter[0]).split()[-1].replace("LAMDA", "LAMBDA")
    return f"$\\{name.title() if letter[0].isupper() else name.lower()}$"
