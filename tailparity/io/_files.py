"""Files that appear whole or not at all."""

import os
import uuid
from pathlib import Path

from tailparity._errors import InputError


def write_atomically(path: Path, text: str, *, make_folder: bool = False) -> None:
    """Write beside the file, and then rename."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        if make_folder:
            path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_text(text, "utf-8")
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}). Use another place."
        ) from None
