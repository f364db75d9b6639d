/* Counts a rank's messages and the CPU time that it spends in MPI, through MPI's profiling
 * interface. scaling.py preloads it. A rank that waits sleeps, so that more ranks than cores can run.
 */
#include <mpi.h>
#include <time.h>

double counted_seconds, counted_collectives, counted_messages;

static double cpu_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static void nap(void) { nanosleep(&(struct timespec){0, 20000}, 0); }

/* Start an operation, and poll until it is done. */
#define POLLED(name, parameters, start, test)                                                      \
    int MPI_##name parameters {                                                                    \
        double began = cpu_seconds();                                                              \
        MPI_Request request;                                                                       \
        int done = 0, error = (start);                                                             \
        while (!error && !(error = (test)) && !done) nap();                                        \
        counted_seconds += cpu_seconds() - began;                                                  \
        return error;                                                                              \
    }
#define TESTED(status) PMPI_Test(&request, &done, status)
#define COLLECTIVE(name, parameters, start)                                                        \
    POLLED(name, parameters, (counted_collectives += has_others(c), start), TESTED(MPI_STATUS_IGNORE))
/* A call that the program itself repeats until it succeeds. */
#define REPEATED(name, parameters, ...)                                                            \
    POLLED(name, parameters, PMPI_##name(__VA_ARGS__), (done = 1, *flag ? 0 : (nap(), 0)))

static int has_others(MPI_Comm comm) {
    int size;
    PMPI_Comm_size(comm, &size);
    return size > 1;
}

typedef const void *In;
typedef void *Out;
typedef const int *Ints;
typedef MPI_Datatype Type;

COLLECTIVE(Barrier, (MPI_Comm c), PMPI_Ibarrier(c, &request))
COLLECTIVE(Bcast, (Out b, int n, Type t, int root, MPI_Comm c), PMPI_Ibcast(b, n, t, root, c, &request))
COLLECTIVE(Allreduce, (In a, Out b, int n, Type t, MPI_Op op, MPI_Comm c),
           PMPI_Iallreduce(a, b, n, t, op, c, &request))
COLLECTIVE(Reduce, (In a, Out b, int n, Type t, MPI_Op op, int root, MPI_Comm c),
           PMPI_Ireduce(a, b, n, t, op, root, c, &request))
COLLECTIVE(Gather, (In a, int m, Type s, Out b, int n, Type t, int root, MPI_Comm c),
           PMPI_Igather(a, m, s, b, n, t, root, c, &request))
COLLECTIVE(Scan, (In a, Out b, int n, Type t, MPI_Op op, MPI_Comm c),
           PMPI_Iscan(a, b, n, t, op, c, &request))
COLLECTIVE(Exscan, (In a, Out b, int n, Type t, MPI_Op op, MPI_Comm c),
           PMPI_Iexscan(a, b, n, t, op, c, &request))
COLLECTIVE(Allgather, (In a, int m, Type s, Out b, int n, Type t, MPI_Comm c),
           PMPI_Iallgather(a, m, s, b, n, t, c, &request))
COLLECTIVE(Allgatherv, (In a, int m, Type s, Out b, Ints n, Ints at, Type t, MPI_Comm c),
           PMPI_Iallgatherv(a, m, s, b, n, at, t, c, &request))
COLLECTIVE(Alltoall, (In a, int m, Type s, Out b, int n, Type t, MPI_Comm c),
           PMPI_Ialltoall(a, m, s, b, n, t, c, &request))
COLLECTIVE(Alltoallv, (In a, Ints m, Ints from, Type s, Out b, Ints n, Ints at, Type t, MPI_Comm c),
           PMPI_Ialltoallv(a, m, from, s, b, n, at, t, c, &request))
COLLECTIVE(Neighbor_alltoall, (In a, int m, Type s, Out b, int n, Type t, MPI_Comm c),
           PMPI_Ineighbor_alltoall(a, m, s, b, n, t, c, &request))
COLLECTIVE(Neighbor_alltoallv,
           (In a, Ints m, Ints from, Type s, Out b, Ints n, Ints at, Type t, MPI_Comm c),
           PMPI_Ineighbor_alltoallv(a, m, from, s, b, n, at, t, c, &request))
COLLECTIVE(Comm_dup, (MPI_Comm c, MPI_Comm *copy), PMPI_Comm_idup(c, copy, &request))

POLLED(Send, (In a, int n, Type t, int to, int tag, MPI_Comm c),
       MPI_Isend(a, n, t, to, tag, c, &request), TESTED(MPI_STATUS_IGNORE))
POLLED(Recv, (Out b, int n, Type t, int from, int tag, MPI_Comm c, MPI_Status *s),
       PMPI_Irecv(b, n, t, from, tag, c, &request), TESTED(s))
POLLED(Probe, (int from, int tag, MPI_Comm c, MPI_Status *s), 0, PMPI_Iprobe(from, tag, c, &done, s))
POLLED(Mprobe, (int from, int tag, MPI_Comm c, MPI_Message *m, MPI_Status *s), 0,
       PMPI_Improbe(from, tag, c, &done, m, s))
POLLED(Wait, (MPI_Request *r, MPI_Status *s), 0, PMPI_Test(r, &done, s))
POLLED(Waitall, (int n, MPI_Request *r, MPI_Status *s), 0, PMPI_Testall(n, r, &done, s))
POLLED(Waitany, (int n, MPI_Request *r, int *i, MPI_Status *s), 0, PMPI_Testany(n, r, i, &done, s))
REPEATED(Iprobe, (int from, int tag, MPI_Comm c, int *flag, MPI_Status *s), from, tag, c, flag, s)
REPEATED(Test, (MPI_Request *r, int *flag, MPI_Status *s), r, flag, s)
REPEATED(Testall, (int n, MPI_Request *r, int *flag, MPI_Status *s), n, r, flag, s)

int MPI_Isend(In a, int n, Type t, int to, int tag, MPI_Comm c, MPI_Request *r) {
    counted_messages++;
    return PMPI_Isend(a, n, t, to, tag, c, r);
}

#if MPI_VERSION >= 4
COLLECTIVE(Allreduce_c, (In a, Out b, MPI_Count n, Type t, MPI_Op op, MPI_Comm c),
           PMPI_Iallreduce_c(a, b, n, t, op, c, &request))

int MPI_Isend_c(In a, MPI_Count n, Type t, int to, int tag, MPI_Comm c, MPI_Request *r) {
    counted_messages++;
    return PMPI_Isend_c(a, n, t, to, tag, c, r);
}
#endif

/* PETSc starts the sends and the receives of an exchange by this call, so half are sends. */
int MPI_Startall(int n, MPI_Request *r) {
    counted_messages += n / 2.0;
    return PMPI_Startall(n, r);
}
