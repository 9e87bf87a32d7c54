"""What mfbo's other packages build on. These names are not public, and may change in any release."""

from mfbo.tables._columns import Table, as_number, as_table, is_missing
from mfbo.tables._files import Dialect, read_sheet
from mfbo.tables._labelled import by_label, labelled
from mfbo.tables._numbers import is_blank, looks_numeric, parse_number
from mfbo.tables._prose import SUMMARY
from mfbo.tables._roles import LABEL_ROWS, categories, category, is_categorical, is_label, mostly_distinct, near_twins
from mfbo.tables._sheet import Sheet
from mfbo.tables._status import Status, is_failure
from mfbo.tables._text import find, fold, read_text
from mfbo.tables._writing import as_csv, write_table, write_whole

__all__ = [
    "LABEL_ROWS",
    "SUMMARY",
    "Dialect",
    "Sheet",
    "Status",
    "Table",
    "as_csv",
    "as_number",
    "as_table",
    "by_label",
    "categories",
    "category",
    "find",
    "fold",
    "is_blank",
    "is_categorical",
    "is_failure",
    "is_label",
    "is_missing",
    "labelled",
    "looks_numeric",
    "mostly_distinct",
    "near_twins",
    "parse_number",
    "read_sheet",
    "read_text",
    "write_table",
    "write_whole",
]
