from .cycle.estimation import Unknown, add_unknowns
from .cycle.loop import Assimilation, assimilate
from .cycle.result import Result
from .cycle.smoothing import Smoother
from .diagnostics.calibration import normalised_innovations, rank_histogram, spread_against_error
from .diagnostics.ensemble_scores import crps
from .dynamics.base import Dynamics
from .dynamics.discrete import DiscreteModel
from .dynamics.kuramoto_sivashinsky import KuramotoSivashinsky
from .dynamics.lorenz63 import Lorenz63
from .dynamics.lorenz96 import Lorenz96
from .dynamics.lorenz_haken import LorenzHaken
from .dynamics.ode import ODE
from .dynamics.sqg.model import SQG
from .dynamics.wrappers import from_numpy, from_torch
from .errors import (
    CompilationWarning,
    DivergenceError,
    DivergenceWarning,
    InputError,
    LostTruthWarning,
    OperatorError,
)
from .filters.base import Filter, Problem
from .filters.bounded import Bounded
from .filters.hybrid import Hybrid
from .filters.inflation import Inflated
from .filters.kalman.enkf import EnKF
from .filters.kalman.etkf import ETKF
from .filters.kalman.letkf import LETKF
from .filters.localization.localization import Localization
from .filters.particle import ParticleFilter
from .filters.score.ensf import EnSF
from .filters.score.ensf_lr import EnSFLR
from .filters.serial.serial_ensf_lr import SerialEnSFLR
from .formats import read_ensemble, read_located, read_observations, read_truth
from .formats.dart.writer import write_obs_seq
from .geometry.coordinates import Coordinates
from .geometry.grid import Grid
from .observations.model import ObservationModel
from .observations.operators import Abs, Arctan, Identity, Intensity, Linear, Power
from .runtime.compiler import compilation
from .runtime.shard import DistributedShard
from .store.results import open_result
from .twin.experiment import TwinExperiment
from .twin.starts import ClimatologyStart, GaussianStart

__version__: str

__all__ = [
    "ETKF",
    "LETKF",
    "ODE",
    "SQG",
    "Abs",
    "Analysis",
    "Arctan",
    "Assimilation",
    "Bounded",
    "ClimatologyStart",
    "CompilationWarning",
    "Coordinates",
    "DiscreteModel",
    "DistributedShard",
    "DivergenceError",
    "DivergenceWarning",
    "Dynamics",
    "EnKF",
    "EnSF",
    "EnSFLR",
    "Filter",
    "GaussianStart",
    "Grid",
    "Hybrid",
    "Identity",
    "Inflated",
    "InputError",
    "Intensity",
    "KuramotoSivashinsky",
    "Linear",
    "Localization",
    "Lorenz63",
    "Lorenz96",
    "LorenzHaken",
    "LostTruthWarning",
    "ObservationModel",
    "OperatorError",
    "ParticleFilter",
    "Power",
    "Problem",
    "Result",
    "SerialEnSFLR",
    "Smoother",
    "TwinExperiment",
    "Unknown",
    "add_unknowns",
    "analyse",
    "assimilate",
    "compilation",
    "crps",
    "from_numpy",
    "from_torch",
    "normalised_innovations",
    "open_result",
    "rank_histogram",
    "read_ensemble",
    "read_located",
    "read_observations",
    "read_truth",
    "spread_against_error",
    "write_obs_seq",
]
from .offline.analysis import Analysis, analyse
