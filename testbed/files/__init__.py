"""The one way that files which people write or export are read: text, numeric tables and YAML documents."""

from importlib import import_module
from typing import TYPE_CHECKING

from testbed.files.document import Document, parse_document, read_document
from testbed.files.text import read_text

if TYPE_CHECKING:
    from testbed.files.table import Table, read_table
else:

    def __getattr__(name: str) -> object:
        """Tables need numpy, which reading an inventory should not wait for."""
        if name not in ("Table", "read_table"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("testbed.files.table"), name)


__all__ = ["Document", "Table", "parse_document", "read_document", "read_table", "read_text"]
