from .discretisation.conditions import NoSlip, Outflow, Slip, Traction, Velocity
from .flow import Flow
from .solvers.stokes import StokesSolver
from .solvers.time_stepper import TimeStepper
