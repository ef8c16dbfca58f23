from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.session import *
from brpa_mpi.scf.options import Options
from brpa_mpi.parallel import team_of
def solve(h,method='brpa',algorithm='auto',tol=1e-7,**k):
    return calculate(Setup(h,Options(method=method,algorithm=algorithm,tol=tol,**k)),Runtime(team_of()),Start())
