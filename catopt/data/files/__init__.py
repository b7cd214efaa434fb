"""Read tables as people really save them, and write CSV that is safe to open."""

from catopt.data.files.options import ReadOptions
from catopt.data.files.reading import open_table, read_table
from catopt.data.files.roles import Roles
from catopt.data.files.rows import Rows, load_rows
from catopt.data.files.table import FileTable
from catopt.data.files.writing import csv_text, write_csv

__all__ = [
    "FileTable",
    "ReadOptions",
    "Roles",
    "Rows",
    "csv_text",
    "load_rows",
    "open_table",
    "read_table",
    "write_csv",
]
