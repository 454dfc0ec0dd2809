cdef class Heating:
    cdef const double[::1] critical
    cdef readonly double[::1] temperature
    cdef double ambient, wind, irradiance

    cdef void set_weather(self, double ambient, double wind, double irradiance) noexcept nogil
    cdef double time_to_trip(self, Py_ssize_t k, double flow, double span) noexcept nogil
    cdef void heat(self, const double[::1] flows, double span) noexcept nogil
