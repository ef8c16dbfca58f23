/* Counts the CPU time that a process spends inside MPI's waiting calls, for traced_run.py.
 *
 * Preloaded, it stands between its callers, ScaLAPACK among them, and MPI. All arguments of these
 * calls are integers or pointers, so one wrapper with enough of them serves for each.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <time.h>

typedef int (*call)(long, long, long, long, long, long, long, long);
static double seconds;

double seconds_in_mpi(void) { return seconds; }

static double cpu_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

#define COUNTED(name)                                                                    \
    int MPI_##name(long a, long b, long c, long d, long e, long f, long g, long h) {     \
        static call next;                                                                \
        if (!next) next = (call)dlsym(dlopen(getenv("MPI_CLOCK_LIBRARY"), RTLD_LAZY),    \
                                      "PMPI_" #name);                                    \
        double start = cpu_seconds();                                                    \
        int status = next(a, b, c, d, e, f, g, h);                                       \
        seconds += cpu_seconds() - start;                                                \
        return status;                                                                   \
    }

COUNTED(Allgather) COUNTED(Allgatherv) COUNTED(Allreduce) COUNTED(Barrier) COUNTED(Bcast)
COUNTED(Comm_create) COUNTED(Comm_dup) COUNTED(Comm_split) COUNTED(Recv) COUNTED(Reduce)
COUNTED(Send) COUNTED(Testall) COUNTED(Wait) COUNTED(Waitall)
