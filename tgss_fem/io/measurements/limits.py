"""How much a file of measurements may hold. Sizes are checked before anything is allocated."""

import math
import zipfile
from collections.abc import Sequence

from tgss_fem.errors import InputError
from tgss_fem.io.text import MAX_BYTES

# An image of 5,000 × 5,000. One rank reads the file, and needs some 100 bytes for each value.
MAX_VALUES = 25_000_000


def dimensions(shape: Sequence[int]) -> str:
    return " × ".join(f"{count:,}" for count in shape) or "1"


def check_count(shape: Sequence[int], what: str = "values") -> None:
    if math.prod(map(int, shape)) > MAX_VALUES:
        raise InputError(
            f"holds {dimensions(shape)} {what}, more than the limit of {MAX_VALUES:,}; "
            "crop the data, or average neighbouring values"
        )


def check_unpacked(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"unpacks to {size // 10**6:,} MB, more than the limit of {MAX_BYTES // 10**6} MB; "
            "save only the measurements that are to be fitted"
        )


def check_archive(archive: zipfile.ZipFile) -> None:
    """zipfile never unpacks more than a member declares."""
    check_unpacked(sum(member.file_size for member in archive.infolist()))
