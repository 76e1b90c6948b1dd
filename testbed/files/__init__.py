"""The one way that files which people write or export are read: text, numeric tables and YAML documents."""

from testbed.files.document import Document, parse_document, read_document
from testbed.files.table import Table, read_table
from testbed.files.text import read_text

__all__ = ["Document", "Table", "parse_document", "read_document", "read_table", "read_text"]
