"""What a user can say about a file when detection is not enough."""

from dataclasses import dataclass

from catopt.errors import InputError

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """None means detect.

    Attributes
    ----------
    delimiter
        One character, or "tab" or "space". A space stands for any run of blanks.
    decimal
        "." or ",", for numbers such as 1,234 that can be read both ways.
    encoding
        For text that is not UTF-8 and has no byte-order mark.
    header
        Whether the table's first row names the columns.
    names
        The columns' names. They replace the header, if there is one.
    skip_rows
        How many lines come before the table.
    skip_footer
        How many rows at the end are not data.
    sheet
        The name of a workbook's sheet.
    missing
        More words that mean a missing value, in any column.
    """

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    names: tuple[str, ...] = ()
    skip_rows: int | None = None
    skip_footer: int | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(delimiter) != 1 or delimiter in '"\r\n\0':
                raise InputError(
                    f"the delimiter must be one character, 'tab' or 'space', not {delimiter!r}"
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        for name in ("skip_rows", "skip_footer"):
            count = getattr(self, name)
            if count is not None and (not isinstance(count, int) or count < 0):
                raise InputError(f"{name} must be a whole number, at least 0, not {count!r}")
        for name in ("names", "missing"):
            words = getattr(self, name)
            words = [words] if isinstance(words, str) else words
            object.__setattr__(self, name, tuple(map(str, words)))
