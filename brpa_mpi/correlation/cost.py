from dataclasses import dataclass
from brpa_mpi.hamiltonian.grid import GridHamiltonian
class Workload:
    def __init__(self, h, counts, request, tol):
        self.on_grid=isinstance(h,GridHamiltonian); self.request=request; self.n=h.size
@dataclass
class Cost:
    total: float
def cycle_cost(name,w):
    return Cost({'quintic':w.n/50,'quartic':1,'cubic':2}[name])
