"""The observation sequences of NCAR's DART (https://github.com/NCAR/DART)."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from ensf_lr.formats.dart.reader import read_obs_seq
from ensf_lr.formats.dart.writer import write_obs_seq
from ensf_lr.formats.registry import Format
from ensf_lr.formats.source import Options, Source
from ensf_lr.formats.text import evident_encoding

_ASCII = re.compile(r"[\s\ufeff]*(obs_sequence\s|obs_(type|kind)_definitions\s|num_copies:)")
# A Fortran record starts with its length, in 4 or 8 bytes of either order.
_BINARY = re.compile(rb"(?=.{0,7}\0).{4}(.{4})?obs_sequence", re.DOTALL)
_DART_QC = "DART quality control"
_OF_A_FILTER = re.compile(f"(prior|posterior) ensemble |{_DART_QC}$", re.IGNORECASE)
# DART's quality control code for each status. The others have 4: no forward operator was computed.
_CODES = {
    "used": 0, "withheld": 1, "type not used": 5, "averaged": 5,
    "missing": 6, "zero std": 6, "bad quality": 6, "rejected": 7,
}  # fmt: skip


class ObsSeq(Format):
    name = "a DART observation sequence"
    is_located = True
    report_name = "obs_seq.final"

    def claims(self, path: Path, start: bytes) -> bool:
        if _BINARY.match(start):
            raise Source(path).error(
                "is a binary DART obs_seq file; convert it to ASCII with DART's obs_sequence_tool, "
                "with write_binary_obs_sequence = .false. in &obs_sequence_nml"
            )
        return bool(_ASCII.match(start.decode(evident_encoding(start) or "utf-8", "replace")))

    def located(self, source: Source, options: Options) -> pd.DataFrame:
        return read_obs_seq(source)

    def has_read(self, table: pd.DataFrame) -> bool:
        return "obs_seq" in table.attrs and not table.empty

    def plain_table(self, table: pd.DataFrame) -> pd.DataFrame:
        return _without_results(table).drop(columns=["group", "type_lines"], errors="ignore")

    def write_report(
        self, path: Path, table: pd.DataFrame, status: np.ndarray, moments: np.ndarray
    ) -> None:
        table = _without_results(table)
        if table.attrs.get("network_only") and not table.attrs["obs_seq"]["qualities"]:
            table["Quality Control"] = 0.0  # as perfect_model_obs adds it
        codes = pd.Series(status).map(_CODES).fillna(4).to_numpy(float, copy=True)
        codes[(codes <= 1) & np.isnan(moments[2])] += 2
        codes[(codes <= 3) & np.isnan(moments[0])] = 4
        # DART's diagnostics expect both means before both spreads.
        names = (f"{p} ensemble {m}" for m in ("mean", "spread") for p in ("prior", "posterior"))
        copies = dict(zip(names, moments[[0, 2, 1, 3]], strict=True))
        write_obs_seq(path, table.assign(**copies, **{_DART_QC: codes}))


def _without_results(table: pd.DataFrame) -> pd.DataFrame:
    """What an earlier filter left in the sequence would be taken for this one's."""
    table = table.drop(columns=[name for name in table if _OF_A_FILTER.match(str(name))])
    facts = table.attrs["obs_seq"] = dict(table.attrs["obs_seq"])
    for key in ("copies", "qualities"):
        facts[key] = [name for name in facts[key] if name in table]
    return table
