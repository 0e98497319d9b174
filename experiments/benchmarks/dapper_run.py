"""`sakov2008` as a user of DAPPER would run it. It needs DAPPER's own environment."""

import sys

import dapper
import dapper.da_methods as methods
from dapper.mods.Lorenz96.sakov2008 import HMM
from dapper.tools import progressbar

# DAPPER's radius is the half-width over 1.82.
METHODS = {
    "serial": lambda: methods.SL_EAKF(N=20, infl=1.02, loc_rad=14 / 1.82),
    "letkf": lambda: methods.LETKF(N=7, rot=True, infl=1.04, loc_rad=4),
    "enkf": lambda: methods.EnKF("PertObs", N=40, infl=1.06),
}

if __name__ == "__main__":
    progressbar.disable_progbar = True
    dapper.set_seed(1)
    HMM.tseq.Ko = 999
    method = METHODS[sys.argv[1]]()
    method.assimilate(HMM, *HMM.simulate(), liveplots=False)
    method.stats.average_in_time()
    print("rmse", method.avrgs.err.rms.a.val)
