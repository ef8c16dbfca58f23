/* Counts the CPU time that a process spends inside MPI's waiting calls, for traced_run.py.
 *
 * Preloaded, it stands between its callers, ScaLAPACK among them, and MPI. All arguments of these
 * calls are integers or pointers, so one wrapper with enough of them serves for each.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

typedef int (*call)(long, long, long, long, long, long, long, long);
static double seconds, entered;

double seconds_in_mpi(void) { return seconds; }

static double now(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* A rank that has waited for long sleeps, to leave the few cores to those that work. */
int sched_yield(void) {
    return now(CLOCK_MONOTONIC) - entered < 0.02 ? syscall(SYS_sched_yield) : usleep(4000);
}

#define COUNTED(name)                                                                    \
    int MPI_##name(long a, long b, long c, long d, long e, long f, long g, long h) {     \
        static call next;                                                                \
        if (!next) next = (call)dlsym(dlopen(getenv("MPI_CLOCK_LIBRARY"), RTLD_LAZY),    \
                                      "PMPI_" #name);                                    \
        entered = now(CLOCK_MONOTONIC);                                                  \
        double start = now(CLOCK_THREAD_CPUTIME_ID);                                     \
        int status = next(a, b, c, d, e, f, g, h);                                       \
        seconds += now(CLOCK_THREAD_CPUTIME_ID) - start;                                 \
        return status;                                                                   \
    }

COUNTED(Allgather) COUNTED(Allgatherv) COUNTED(Allreduce) COUNTED(Barrier) COUNTED(Bcast)
COUNTED(Comm_create) COUNTED(Comm_dup) COUNTED(Comm_split) COUNTED(Recv) COUNTED(Reduce)
COUNTED(Send) COUNTED(Testall) COUNTED(Wait) COUNTED(Waitall)
