"""The container: a zip of `.npy` arrays, one of which is a JSON description."""

import contextlib
import errno
import functools
import json
import math
import os
import re
import secrets
import stat
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

VERSION = 3
MAX_BYTES = 2**34
MAX_DESCRIPTION_BYTES = 2**26
MAX_DEPTH = 200
#: `save` does not compress. A file that was compressed afterwards may grow by this factor.
MAX_EXPANSION = 100

#: What the readers of zip, npy and JSON, and a description of the wrong form, can raise.
DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RuntimeError,
    EOFError,
    OSError,
    SyntaxError,
    struct.error,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


class Contents(NamedTuple):
    version: int
    tree: Any
    arrays: list[np.ndarray]


def write(path: str, tree: Any, arrays: list[np.ndarray]) -> None:
    text = json.dumps({"format": "jaxrls", "version": VERSION, "tree": tree})
    _check_limits(len(text), sum(x.nbytes + 128 for x in arrays) + len(text) + 128)
    _check_depth(text)
    members: dict[str, Any] = {f"array_{i}": x for i, x in enumerate(arrays)}
    try:
        with _replacing(os.path.realpath(path)) as file:
            np.savez(file, description=np.frombuffer(text.encode(), np.uint8), **members)
    except OSError as error:
        if error.errno is None:
            raise
        raise type(error)(error.errno, error.strerror, path) from None


@contextlib.contextmanager
def _replacing(path: str) -> Iterator[IO[bytes]]:
    """A temporary file, which takes the place of `path`, and its permissions, once it is whole."""
    old = os.stat(path) if os.path.lexists(path) else None
    if old and not stat.S_ISREG(old.st_mode):
        code = errno.EISDIR if stat.S_ISDIR(old.st_mode) else errno.EINVAL
        raise OSError(code, "Not a regular file, so save does not replace it")
    temporary = os.path.join(os.path.dirname(path), f".jaxrls-{secrets.token_hex(8)}.tmp")
    opener = functools.partial(os.open, mode=0o600 if old else 0o666)
    try:
        with open(temporary, "xb", opener=opener) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old:
            if hasattr(os, "chown"):
                with contextlib.suppress(OSError):  # Only a member of the group may give it.
                    os.chown(temporary, -1, old.st_gid)
            os.chmod(temporary, stat.S_IMODE(old.st_mode))
        os.replace(temporary, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)


def read(file: IO[bytes]) -> Contents:
    """The description of the tree, and its arrays. Sizes are checked before anything is read."""
    if not zipfile.is_zipfile(file):
        raise ValueError("it is truncated, or was not written by jaxrls.save.")
    with zipfile.ZipFile(file) as archive:
        if "description.npy" not in archive.namelist():
            raise ValueError("it has no description, so it was not written by jaxrls.save.")
        size = sum(member.file_size for member in archive.infolist())
        _check_limits(archive.getinfo("description.npy").file_size - 128, size)
        if size > MAX_EXPANSION * os.fstat(file.fileno()).st_size + 2**20:
            limit = f"{MAX_EXPANSION} times its size"
            raise ValueError(f"it unpacks to {size} bytes, past the limit of {limit}.")
        text = _array(archive, "description.npy").tobytes().decode()
        _check_depth(text)
        header = json.loads(text)
        if not isinstance(header, dict) or header.get("format") != "jaxrls":
            raise ValueError("it was not written by jaxrls.save.")
        if header["version"] not in range(1, VERSION + 1):
            raise ValueError(
                f"it has format version {header['version']!r}, and this release reads versions"
                f" 1 to {VERSION}. A newer file needs a newer jaxrls."
            )
        arrays = [_array(archive, f"array_{i}.npy") for i in range(len(archive.infolist()) - 1)]
        return Contents(header["version"], header["tree"], arrays)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    info = archive.getinfo(name)
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed in a way that .npz files are not.")
    with archive.open(info) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} has an unknown header.")
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        size = math.prod(shape) * dtype.itemsize
        if dtype.kind not in "biufc" or size != info.file_size - member.tell():
            raise ValueError(f"{name} is not the array of numbers that it claims to be.")
        flat = np.frombuffer(member.read(size), dtype)
    return flat.reshape(shape, order="F" if fortran else "C").astype(dtype.newbyteorder("="))


def _check_limits(description: int, total: int) -> None:
    if description > MAX_DESCRIPTION_BYTES or total > MAX_BYTES:
        raise ValueError(
            f"its size of {total} bytes, {description} of them description, is past the limits of"
            f" {MAX_BYTES} and {MAX_DESCRIPTION_BYTES}."
        )


def _check_depth(text: str) -> None:
    depth, quoted = 0, False
    for match in re.finditer(r'\\.|["\[\]{}]', text):
        quoted ^= match[0] == '"'
        if not quoted:
            depth += (match[0] in "[{") - (match[0] in "]}")
            if depth > MAX_DEPTH:
                raise ValueError(f"its description is nested past the limit of {MAX_DEPTH} levels.")
