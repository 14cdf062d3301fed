"""A file that holds one statement to a line, as an editor or a spreadsheet saves it."""

import os
import re

from tailparity._core.errors import InputError
from tailparity.io._files import name_file_in_errors, read_bytes
from tailparity.io.tables._text import decode_text

_OTHER_FORMATS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"


def read_lines(path: str | os.PathLike[str]) -> list[str]:
    """Return a text file's lines, without the quotes and empty cells that a spreadsheet adds."""
    with name_file_in_errors(path):
        content = read_bytes(path)
        if content.startswith(_OTHER_FORMATS):
            raise InputError("It must be text, with one entry to a line. Save it as text or CSV.")
        text, _ = decode_text(content, None)
    lines = (line.strip("\ufeff\x1a\t ,;") for line in re.split(r"\r\n?|\n", text))
    return [x[1:-1].replace('""', '"') if re.fullmatch('".*"', x) else x for x in lines]
