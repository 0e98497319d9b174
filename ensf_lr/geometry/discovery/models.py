"""What particular models do where CF has no convention, or where they do not follow it."""

from typing import NamedTuple

GRAVITY = 9.80665


class Sum(NamedTuple):
    """A quantity that is `factor` times the sum of some variables, each in m or Pa."""

    quantity: str
    terms: tuple[str, ...]
    factor: float = 1.0


# Variables that place each cell. Those with one of CF's standard names need no entry.
LEVELS = (
    Sum("height", ("PH", "PHB"), 1 / 9.81),  # WRF, with its own gravity
    Sum("pressure", ("P", "PB")),  # WRF
    Sum("height", ("Z3",)),  # CAM
    Sum("height", ("z_mc",)),  # ICON
    Sum("height", ("z_ifc",)),  # ICON
    Sum("height", ("HHL",)),  # COSMO
    Sum("height", ("zgrid",)),  # MPAS
    Sum("pressure", ("pressure_p", "pressure_base")),  # MPAS
    Sum("depth", ("zMid",), -1),  # MPAS-Ocean
)
GROUND = (
    *(Sum("height", (name,)) for name in ("HGT", "HSURF", "orog", "ter", "topography_c")),
    Sum("height", ("PHIS",), 1 / GRAVITY),  # CAM
    *(Sum("pressure", (name,)) for name in ("PSFC", "PS", "ps", "aps", "sp", "pressfc")),
    Sum("pressure", ("surface_pressure",)),
)
# WRF's variables at a fixed height above the ground, in metres.
ABOVE_GROUND = {"T2": 2.0, "TH2": 2.0, "Q2": 2.0, "U10": 10.0, "V10": 10.0}

# The usual names of CF's formula terms, for files that omit `formula_terms`. The first that the
# file has, as a variable or a global attribute, counts.
ROMS_LEVELS: dict[str, dict[str, tuple[str, ...]]] = {
    "s_rho": {"s": ("sc_r", "s_rho"), "c": ("Cs_r", "Cs_rho")},
    "s_w": {"s": ("sc_w", "s_w"), "c": ("Cs_w",)},
}
ROMS_TERMS = {"eta": ("zeta",), "depth": ("h",), "depth_c": ("hc",)}
# At the layers' middles, then at their faces: NCAR's models, ECHAM and CDO; then FV3's.
HYBRID_LEVELS = (("hyam", "hybm"), ("hyai", "hybi"), ("ak", "bk"), ("pk", "bk"))
HYBRID_AXIS = r"^pfull |[Hh]ybrid"  # its name, standard name or long name
REFERENCE_PRESSURE = 1e5  # Pa, where such a file leaves out P0
LOG_SURFACE_PRESSURE = "lnsp"  # IFS
# The variable with an ocean's layer thickness, by dimension: MPAS-Ocean's, then MOM6's two.
THICKNESS = {"nVertLevels": "layerThickness", "Layer": "h", "zl": "h"}


class Mask(NamedTuple):
    """A variable that is nonzero in open cells.

    Attributes:
        only: Where the dimensions do not tell staggered points apart, a pattern for the name of the
            masked variable, or of one of its dimensions or coordinates.
        counts_levels: Whether it is the number of open levels in each column.
    """

    name: str
    only: str = ".*"
    counts_levels: bool = False


MASKS = (
    *map(Mask, ("mask_rho", "mask_u", "mask_v", "mask_psi")),  # ROMS, CROCO
    Mask("umask", r"depthu|ULAT|u(o|oce|os|n|b)|vozocrtx|.*_grid_U"),  # NEMO, CICE
    Mask("vmask", r"depthv|v(o|oce|os|n|b)|vomecrty|.*_grid_V"),
    Mask("tmask"),
    *map(Mask, ("maskC", "maskW", "maskS", "hFacC", "hFacW", "hFacS")),  # MITgcm
    *map(Mask, ("wet", "wet_u", "wet_v", "wet_c", "wet_e")),  # MOM, ICON
    Mask("KMU", "ULAT", counts_levels=True),  # POP
    Mask("KMT", counts_levels=True),
    Mask("maxLevelCell", counts_levels=True),  # MPAS-Ocean
)
MARINE = r"ss[thsuv]|[tsz]os|zeta|salt|salinity|thetao|[suv]o|[tsuv]oce|analysed_sst"

# ROMS puts these half a cell after the centres, even in a cut-out that has as many of both.
FACE_AFTER_CENTRE = r"xi_(u|psi)|eta_(v|psi)"
ROTATED_AXIS = r"s?r(lat|lon)"  # COSMO and CORDEX
IN_RADIANS = r"(lat|lon)(Cell|Edge|Vertex)"  # MPAS, which may not say so
# The nodes of each triangle, counted from 1, and the dimension of those nodes.
TRIANGLES = {"cellsOnVertex": "nCells", "nv": "node"}  # MPAS, FVCOM
