# Sparse LU factors in 2 by 2 blocks, without pivoting, for one matrix in each lane.
#
# A block is four runs of lanes, [[a, b], [c, d]]. A pair, which holds a bus's two unknowns, is two runs.

cdef enum:
    PAIR = 2 * LANES
    BLOCK = 4 * LANES


cdef inline void multiply_block(real* block, const real* right) noexcept nogil:
    """block <- block @ right."""
    cdef real m[BLOCK]
    cdef intp k
    for k in range(LANES):
        m[k] = block[k] * right[k] + block[LANES + k] * right[PAIR + k]
        m[LANES + k] = block[k] * right[LANES + k] + block[LANES + k] * right[PAIR + LANES + k]
        m[PAIR + k] = block[PAIR + k] * right[k] + block[PAIR + LANES + k] * right[PAIR + k]
        m[PAIR + LANES + k] = block[PAIR + k] * right[LANES + k] + block[PAIR + LANES + k] * right[PAIR + LANES + k]
    store(block, &m[0], 4)


cdef inline void subtract_product(real* block, const real* left, const real* right) noexcept nogil:
    """block <- block - left @ right."""
    cdef real m[BLOCK]
    cdef real a, b, c, d
    cdef intp k
    for k in range(LANES):
        a, b, c, d = left[k], left[LANES + k], left[PAIR + k], left[PAIR + LANES + k]
        m[k] = block[k] - a * right[k] - b * right[PAIR + k]
        m[LANES + k] = block[LANES + k] - a * right[LANES + k] - b * right[PAIR + LANES + k]
        m[PAIR + k] = block[PAIR + k] - c * right[k] - d * right[PAIR + k]
        m[PAIR + LANES + k] = block[PAIR + LANES + k] - c * right[LANES + k] - d * right[PAIR + LANES + k]
    store(block, &m[0], 4)


cdef inline void invert_pivot(real* block, const Bus* bus, real* negative) noexcept nogil:
    """Invert the part of a block whose unknowns are free, and zero the rest, so that what is held never moves.

    ``negative`` counts the pivots whose determinant is negative.
    """
    cdef real m[BLOCK]
    cdef real counts[LANES]
    cdef real angle, magnitude, a, b, c, d, inverse, one = 1
    cdef intp k
    for k in range(LANES):
        angle, magnitude = <real>bus.angle_free[k], <real>bus.magnitude_free[k]
        a, d = angle * block[k] + (one - angle), magnitude * block[PAIR + LANES + k] + (one - magnitude)
        b, c = magnitude * block[LANES + k], magnitude * block[PAIR + k]
        inverse = one / (a * d - b * c)
        m[k], m[LANES + k] = angle * d * inverse, -b * inverse
        m[PAIR + k], m[PAIR + LANES + k] = -c * inverse, magnitude * a * inverse
        counts[k] = negative[k] + one if inverse < 0 else negative[k]
    store(block, &m[0], 4)
    store(negative, &counts[0], 1)


cdef inline void eliminate_row(Grid grid, real* lu, intp row, const intp* slot) noexcept nogil:
    """Eliminate the blocks left of a row's diagonal. ``slot`` gives the place of each column in this row."""
    cdef const intp* column = &grid.lu_column[0]
    cdef real left[BLOCK]
    cdef intp at, pivot, j
    for at in range(grid.lu_start[row], grid.lu_diagonal[row]):
        pivot = grid.lu_diagonal[column[at]]
        multiply_block(lu + BLOCK * at, lu + BLOCK * pivot)
        store(&left[0], lu + BLOCK * at, 4)
        for j in range(pivot + 1, grid.lu_start[column[at] + 1]):
            subtract_product(lu + BLOCK * slot[column[j]], &left[0], lu + BLOCK * j)


cdef inline void reduce_pair(
    real* pair, const real* lu, const intp* column, intp first, intp last, const real* pairs
) noexcept nogil:
    """Subtract from a pair some blocks of its row, each times the pair of its column."""
    cdef real total[PAIR]
    cdef const real* block
    cdef const real* x
    cdef intp at, k
    store(&total[0], pair, 2)
    for at in range(first, last):
        block, x = lu + BLOCK * at, pairs + PAIR * column[at]
        for k in range(LANES):
            total[k] = total[k] - block[k] * x[k] - block[LANES + k] * x[LANES + k]
            total[LANES + k] = total[LANES + k] - block[PAIR + k] * x[k] - block[PAIR + LANES + k] * x[LANES + k]
    store(pair, &total[0], 2)


cdef void substitute(Grid grid, const real* lu, real* pairs) noexcept nogil:
    """Replace the right-hand sides by the solutions."""
    cdef const intp* column = &grid.lu_column[0]
    cdef real scaled[PAIR]
    cdef const real* pivot
    cdef real* x
    cdef intp row, k
    for row in range(grid.size):
        reduce_pair(pairs + PAIR * row, lu, column, grid.lu_start[row], grid.lu_diagonal[row], pairs)
    for row in range(grid.size - 1, -1, -1):
        x, pivot = pairs + PAIR * row, lu + BLOCK * grid.lu_diagonal[row]
        reduce_pair(x, lu, column, grid.lu_diagonal[row] + 1, grid.lu_start[row + 1], pairs)
        for k in range(LANES):
            scaled[k] = pivot[k] * x[k] + pivot[LANES + k] * x[LANES + k]
            scaled[LANES + k] = pivot[PAIR + k] * x[k] + pivot[PAIR + LANES + k] * x[LANES + k]
        store(x, &scaled[0], 2)
