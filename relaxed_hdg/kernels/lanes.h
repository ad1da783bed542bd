/* Vectorisation across cells: a `lanes` value holds one number for each cell of a batch.
   LANES and PANEL are defined by the caller. */
#include <stdint.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t lane_bits __attribute__((vector_size(8 * LANES), aligned(8)));

static inline lanes positive_part(lanes x) { return (lanes)((lane_bits)x & (lane_bits)(x > 0)); }

static inline lanes magnitude(lanes x) { return (lanes)((lane_bits)x & INT64_MAX); }

/* Swaps the roles of the index and the lane, in log2(LANES) rounds of shuffles. */
static inline void transpose(lanes block[LANES]) {
  lane_bits low, high;
  _Pragma("GCC unroll 8") for (int l = 0; l < LANES; l++) {
    low[l] = l / 2 + l % 2 * LANES;
    high[l] = low[l] + LANES / 2;
  }
  _Pragma("GCC unroll 3") for (int round = 1; round < LANES; round *= 2) {
    lanes old[LANES];
    _Pragma("GCC unroll 8") for (int i = 0; i < LANES; i++) old[i] = block[i];
    _Pragma("GCC unroll 4") for (int i = 0; i < LANES / 2; i++) {
#ifdef __clang__ /* which has no shuffle by a vector of indices, but finds it in this loop */
      for (int l = 0; l < LANES; l++) {
        block[2 * i][l] = old[i + l % 2 * LANES / 2][l / 2];
        block[2 * i + 1][l] = old[i + l % 2 * LANES / 2][l / 2 + LANES / 2];
      }
#else
      block[2 * i] = __builtin_shuffle(old[i], old[i + LANES / 2], low);
      block[2 * i + 1] = __builtin_shuffle(old[i], old[i + LANES / 2], high);
#endif
    }
  }
}

/* Columns go a square at a time, and the last square overlaps the one before it. */
#define SQUARES(first, n) \
  for (int next = 0, first; first = next + LANES < (n) ? next : (n) - LANES, next < (n); next += LANES)

/* Reads the given rows, one a lane, of a row-major array with n columns. */
static inline void gather(int n, const double *array, const int32_t *rows, lanes *restrict out) {
  if (n < LANES) {
    for (int i = 0; i < n; i++) for (int l = 0; l < LANES; l++) out[i][l] = array[(int64_t)rows[l] * n + i];
    return;
  }
  SQUARES(first, n) {
    lanes block[LANES];
    _Pragma("GCC unroll 8") for (int l = 0; l < LANES; l++)
      block[l] = *(const lanes *)(array + (int64_t)rows[l] * n + first);
    transpose(block);
    _Pragma("GCC unroll 8") for (int i = 0; i < LANES; i++) out[first + i] = block[i];
  }
}

/* Where lanes share a row, as the spare ones of a last batch do, the first of them counts. */
static inline void scatter(int n, const lanes *restrict in, const int32_t *rows, double *array) {
  if (n < LANES) {
    for (int l = LANES - 1; l >= 0; l--) for (int i = 0; i < n; i++) array[(int64_t)rows[l] * n + i] = in[i][l];
    return;
  }
  SQUARES(first, n) {
    lanes block[LANES];
    _Pragma("GCC unroll 8") for (int i = 0; i < LANES; i++) block[i] = in[first + i];
    transpose(block);
    _Pragma("GCC unroll 8") for (int l = LANES - 1; l >= 0; l--)
      *(lanes *)(array + (int64_t)rows[l] * n + first) = block[l];
  }
}

/* The rows of the batch that starts with that cell. */
static inline void batch_cells(int64_t first, int64_t cells, int32_t *rows) {
  for (int l = 0; l < LANES; l++) rows[l] = first + l < cells ? first + l : cells - 1;
}

/* Products with a matrix for each cell wait on memory, and the hardware does not prefetch across
   pages. */
static inline lanes stream(const lanes *entry) {
  __builtin_prefetch((const char *)entry + 4096);
  return *entry;
}

/* Of such a matrix, of which the lower triangle is stored. */
static inline void multiply_symmetric(int64_t n, const lanes *entries, const lanes *restrict x,
                                      lanes *restrict y) {
  for (int64_t i = 0; i < n; i++) {
    lanes sum = {0};
    for (int64_t j = 0; j < i; j++) {
      const lanes entry = stream(entries++);
      sum += entry * x[j];
      y[j] += entry * x[i];
    }
    y[i] = sum + stream(entries++) * x[i];
  }
}

/* Out of the compiler's sight, which may assume that no arithmetic gives such numbers. */
static inline lane_bits not_finite(lanes x) {
  const int64_t exponent = (int64_t)0x7ff << 52;
  return ((lane_bits)x & exponent) == exponent;
}

/* out = table * in, for a table that all cells share. The table is stored in panels of PANEL rows,
   column by column, so that it is read in order while the sums stay in registers. Only the first
   `used` of its columns count, and `out` is written up to a whole panel. */
static inline void multiply(int rows, int columns, int used, const double *restrict table,
                            const lanes *restrict in, lanes *restrict out) {
  for (int first = 0; first < rows; first += PANEL) {
    const double *panel = table + (int64_t)first * columns;
    lanes sum[PANEL] = {0};
    for (int j = 0; j < used; j++) {
      _Pragma("GCC unroll 32") for (int i = 0; i < PANEL; i++) sum[i] += panel[j * PANEL + i] * in[j];
    }
    _Pragma("GCC unroll 32") for (int i = 0; i < PANEL; i++) out[first + i] = sum[i];
  }
}
