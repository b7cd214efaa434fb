# Lets a loop that has released the GIL keep a deadline and answer Ctrl-C.

from cpython.exc cimport PyErr_CheckSignals

cdef extern from * nogil:
    """
    #include <chrono>
    static inline double catopt_now() {
        using namespace std::chrono;
        return duration<double>(steady_clock::now().time_since_epoch()).count();
    }
    """
    double now "catopt_now"()


cdef struct Watch:
    double deadline
    double next_poll


cdef inline Watch start_watch(double seconds) noexcept nogil:
    cdef Watch watch
    cdef double began = now()
    watch.deadline = began + seconds
    watch.next_poll = began + 0.1
    return watch


cdef inline int expired(Watch* watch) except -1 nogil:
    """Whether the deadline has passed. Takes the GIL rarely, so that threads do not contend."""
    cdef double moment = now()
    if moment > watch.next_poll:
        watch.next_poll = moment + 0.1
        with gil:
            PyErr_CheckSignals()
    return moment > watch.deadline
