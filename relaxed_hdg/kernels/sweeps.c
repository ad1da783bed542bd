/* Gauss-Seidel on a matrix whose facet blocks are the identity. A strip is up to LANES rows of one
   facet, which share their columns. Its entries are stored column by column, in single precision. */
#define FOR(i, n) for (int64_t i = 0; i < (n); i++)

typedef float narrow_lanes __attribute__((vector_size(4 * LANES), aligned(4)));

typedef struct {
  int64_t count;
  const int64_t *first_row, *first_column, *first_entry; /* of each strip, and one past the last */
  const int32_t *columns;
  float *entries;
  const double *weights;
} strips;

/* From the values of the matrix's rows, one after the other. */
void fill(const strips *s, const double *values) {
  FOR(n, s->count) {
    const int64_t rows = s->first_row[n + 1] - s->first_row[n];
    const int64_t length = s->first_column[n + 1] - s->first_column[n];
    FOR(i, rows) FOR(j, length) s->entries[s->first_entry[n] + j * rows + i] = *values++;
  }
}

/* The lanes beyond a strip's rows read on into the next column, and are dropped. */
static inline lanes column(const float *entries, int64_t ahead) {
  __builtin_prefetch(entries + ahead);
  return __builtin_convertvector(*(const narrow_lanes *)entries, lanes);
}

void sweep(const strips *s, int64_t backward, const double *rhs, double *x) {
  const int64_t ahead = backward ? -1024 : 1024;
  FOR(turn, s->count) {
    const int64_t n = backward ? s->count - 1 - turn : turn;
    const int64_t first = s->first_row[n], rows = s->first_row[n + 1] - first;
    const int32_t *index = s->columns + s->first_column[n], *end = s->columns + s->first_column[n + 1];
    const float *entries = s->entries + s->first_entry[n];
    lanes sums[3] = {0}; /* one alone would wait on each addition */
    for (; index + 3 <= end; index += 3, entries += 3 * rows) {
      _Pragma("GCC unroll 3") FOR(j, 3) sums[j] += column(entries + j * rows, ahead) * x[index[j]];
    }
    for (; index < end; index++, entries += rows) sums[0] += column(entries, ahead) * x[*index];
    const lanes product = sums[0] + sums[1] + sums[2];
    FOR(i, rows) x[first + i] += s->weights[n] * (rhs[first + i] - product[i]);
  }
}
