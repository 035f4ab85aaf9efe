"""Opening a user's file, with a message that names the cause when that fails."""

import os
from pathlib import Path

FilePath = str | os.PathLike[str]


class DataError(ValueError):
    """An input that cannot be used. The message names it, the cause and the way out."""


def first_bytes(path: FilePath, count: int) -> bytes:
    """Up to `count` bytes from the start of a file that must exist and not be empty."""
    file = Path(path).expanduser()
    try:
        if file.is_dir():
            raise DataError(f"{path} is a folder, not a file.")
        with file.open("rb") as stream:
            content = stream.read(count)
    except FileNotFoundError:
        raise DataError(f"{path}: no such file (looked for {file.absolute()}).") from None
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}.") from None
    if not content:
        raise DataError(f"{path} is empty.")
    if content.startswith(b"version https://git-lfs"):
        raise DataError(f"{path} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    return content
