"""Writing a file whole or not at all, through a kill or a power cut.

A store relies on this: a file under a run's name is always a complete run. So does a report.
"""

import importlib.util
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

# A write is repeated if a process that opens the same folder removes the partial file. That
# happens only once per opening, so a few attempts are enough.
_ATTEMPTS = 5


def netcdf_engine() -> Literal["h5netcdf", "netcdf4"]:
    """Name the library by which xarray is to read and write netCDF files."""
    return "h5netcdf" if all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))) else "netcdf4"


def remove_partial_files(folder: Path) -> None:
    """Remove what killed writers left. A live writer whose file goes just writes it again."""
    for path in folder.glob(".*.partial"):
        with suppress(OSError):
            path.unlink()


def write_whole(path: Path, write: Callable[[Path], object], keep_existing: bool = False) -> None:
    """Call `write` on a temporary file, and give that the name `path` once it is on the disk."""
    for attempt in range(1, _ATTEMPTS + 1):
        partial = path.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            partial.touch()
            with partial.open("rb+") as file:
                write(partial)
                # A file that was removed and made again during the write lacks its first part.
                if not os.path.samestat(os.fstat(file.fileno()), partial.stat()):
                    raise FileNotFoundError(partial)
                os.fsync(file.fileno())
            _publish(partial, path, keep_existing)
            break
        except FileNotFoundError:
            if attempt == _ATTEMPTS:
                raise
        finally:
            partial.unlink(missing_ok=True)
    # The new name is safe only once the folder is on the disk. Windows cannot open a folder.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _publish(partial: Path, path: Path, keep_existing: bool) -> None:
    """Give the finished file its name. With `keep_existing`, an earlier file of that name stays."""
    if keep_existing:
        # Linking never overwrites, but some file systems cannot do it.
        with suppress(OSError):
            os.link(partial, path)
        if path.exists():
            return
    partial.replace(path)
