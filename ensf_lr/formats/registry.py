"""Tell a file's format from its first bytes."""

import re
from typing import Literal

from ensf_lr.formats.source import Source
from ensf_lr.formats.text.decoding import evident_encoding

Format = Literal["text", "npy", "npz", "netcdf", "obs_seq"]

_SIGNATURES: dict[Format, tuple[bytes, ...]] = {
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK\x03\x04", b"PK\x05\x06"),
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n"),
}
_BINARY_SUFFIXES = {".npy", ".npz", ".nc", ".nc4", ".cdf"}
_SPREADSHEET_SUFFIXES = {".xlsx", ".xlsm", ".xls", ".ods"}
_PICKLE_SIGNATURES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_ARCHIVE_SIGNATURES = (b"\x1f\x8b", b"\xfd7zXZ")

# A bulletin's heading may stand before the message, whose eighth byte is the edition.
_GRIB = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_OBS_SEQ = re.compile(r"[\s\ufeff]*(obs_sequence\s|obs_(type|kind)_definitions\s|num_copies:)")
# A Fortran record starts with its length, in 4 or 8 bytes of either order.
_BINARY_OBS_SEQ = re.compile(rb"(?=.{0,7}\0).{4}(.{4})?obs_sequence", re.DOTALL)


def detect_format(source: Source) -> Format:
    path = source.path
    with source.reading("a file"):
        if not path.exists():
            raise source.error(f"no such file (looked for {path.absolute()})")
        if not path.is_file():
            raise source.error("is a folder or a stream, not a file")
        with path.open("rb") as file:
            start = file.read(4096)
    suffix = path.suffix.lower()
    if not start:
        raise source.error("the file is empty")
    if suffix in _SPREADSHEET_SUFFIXES:
        raise source.error("spreadsheets are not read; save the sheet as CSV")
    if start.startswith(_PICKLE_SIGNATURES):
        raise source.error("is a pickle, which is never loaded; save the array with numpy.save")
    if start.startswith(_ARCHIVE_SIGNATURES) or suffix == ".zip":
        raise source.error("is a compressed archive; unpack it first")
    for file_format, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return file_format
    if _GRIB.search(start[:512]) or start.startswith(b"GRIB\0"):
        raise source.error(
            "is a GRIB file, which is not read; convert it to NetCDF, as with "
            "`cdo -f nc copy` or ecCodes' `grib_to_netcdf`"
        )
    if _BINARY_OBS_SEQ.match(start):
        raise source.error(
            "is a binary DART obs_seq file; convert it to ASCII with DART's obs_sequence_tool, "
            "with write_binary_obs_sequence = .false. in &obs_sequence_nml"
        )
    if _OBS_SEQ.match(start.decode(evident_encoding(start) or "utf-8", errors="replace")):
        return "obs_seq"
    if suffix in _BINARY_SUFFIXES:
        raise source.error(f"does not start as a {suffix} file does; it is damaged or misnamed")
    return "text"
