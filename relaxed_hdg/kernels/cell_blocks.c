/* Products with one small matrix for each cell. */
#define FOR(i, n) for (int64_t i = 0; i < (n); i++)

/* Cells whose matrices use the same rows and columns. Only those are stored. */
typedef struct {
  int64_t batches, rows, columns;
  const int32_t *cells;              /* [batch][lane] */
  const int64_t *row_of, *column_of; /* the places of the used ones, in rising order */
  lanes *entries;                    /* [batch][row][column], or the lower triangle of that */
} group;

typedef struct {
  int64_t rows, columns, symmetric, group_count;
  const group *groups;
  const int64_t (*places)[2]; /* of each cell: its group, and its place among that one's cells */
} blocks;

static inline int64_t entry_count(const blocks *b, const group *g) {
  return b->symmetric ? g->rows * (g->rows + 1) / 2 : g->rows * g->columns;
}

static inline double *first_entry(const blocks *b, int64_t cell) {
  const group *g = b->groups + b->places[cell][0];
  const int64_t place = b->places[cell][1];
  return (double *)(g->entries + place / LANES * entry_count(b, g)) + place % LANES;
}

/* Copies in the row-major matrices of the cells from `first` to before `end`. */
void store(const blocks *b, int64_t first, int64_t end, const double *matrices) {
  const int64_t n = b->columns;
  for (int64_t cell = first; cell < end; cell++, matrices += b->rows * n) {
    const group *g = b->groups + b->places[cell][0];
    double *entry = first_entry(b, cell);
    FOR(row, g->rows) FOR(column, b->symmetric ? row + 1 : g->columns) {
      const int64_t i = g->row_of[row], j = g->column_of[column];
      *entry = b->symmetric ? (matrices[i * n + j] + matrices[j * n + i]) / 2 : matrices[i * n + j];
      entry += LANES;
    }
  }
}

/* The reverse of `store`, into zeros. */
void fetch(const blocks *b, int64_t first, int64_t end, double *matrices) {
  const int64_t n = b->columns;
  for (int64_t cell = first; cell < end; cell++, matrices += b->rows * n) {
    const group *g = b->groups + b->places[cell][0];
    const double *entry = first_entry(b, cell);
    FOR(row, g->rows) FOR(column, b->symmetric ? row + 1 : g->columns) {
      const int64_t i = g->row_of[row], j = g->column_of[column];
      matrices[i * n + j] = *entry;
      if (b->symmetric) matrices[j * n + i] = *entry;
      entry += LANES;
    }
  }
}

/* Reads the cells' rows of `in`, and moves the used numbers to the front. */
static inline void gather_used(int64_t size, int64_t used, const int64_t *places, const double *in,
                               const int32_t *cells, lanes *x) {
  gather(size, in, cells, x);
  if (used < size) FOR(i, used) x[i] = x[places[i]];
}

/* The reverse, with zeros for the others. */
static inline void scatter_used(int64_t size, int64_t used, const int64_t *places, const lanes *y,
                                const int32_t *cells, double *out) {
  lanes padded[size];
  if (used < size) {
    memset(padded, 0, sizeof padded);
    FOR(i, used) padded[places[i]] = y[i];
  }
  scatter(size, used < size ? padded : y, cells, out);
}

static inline void multiply_own(int64_t m, int64_t n, const lanes *entries, const lanes *restrict x,
                                lanes *restrict y) {
  FOR(i, m) {
    lanes sum = {0};
    FOR(j, n) sum += stream(entries++) * x[j];
    y[i] = sum;
  }
}

void apply(const blocks *b, const double *in, double *out) {
  lanes x[b->columns], y[b->rows];
  for (const group *g = b->groups; g < b->groups + b->group_count; g++) FOR(batch, g->batches) {
    const int32_t *cells = g->cells + batch * LANES;
    const lanes *entries = g->entries + batch * entry_count(b, g);
    gather_used(b->columns, g->columns, g->column_of, in, cells, x);
    if (b->symmetric) multiply_symmetric(g->rows, entries, x, y);
    else multiply_own(g->rows, g->columns, entries, x, y);
    scatter_used(b->rows, g->rows, g->row_of, y, cells, out);
  }
}

/* Not for symmetric ones. */
void apply_transposed(const blocks *b, const double *in, double *out) {
  lanes x[b->rows], y[b->columns];
  for (const group *g = b->groups; g < b->groups + b->group_count; g++) FOR(batch, g->batches) {
    const int64_t m = g->rows, n = g->columns;
    const int32_t *cells = g->cells + batch * LANES;
    const lanes *entries = g->entries + batch * m * n;
    gather_used(b->rows, m, g->row_of, in, cells, x);
    memset(y, 0, sizeof y);
    FOR(i, m) FOR(j, n) y[j] += stream(entries++) * x[i];
    scatter_used(b->columns, n, g->column_of, y, cells, out);
  }
}

/* The matrices of a `shared` batch are sums of a few that all cells have, times `factors`
   [batch][term]. Those stand side by side in `table`, and the batch's own are not read. */
typedef struct {
  int64_t terms;
  const int64_t *shared;
  const lanes *factors;
  const double *table;
} sharing;

/* For one group that uses all rows and columns. */
void apply_shared(const sharing *s, const blocks *b, const double *in, double *out) {
  const int64_t m = b->rows, n = b->columns;
  const group *g = b->groups;
  lanes x[n], scaled[s->terms * n], y[m + PANEL];
  FOR(batch, g->batches) {
    gather(n, in, g->cells + batch * LANES, x);
    if (s->shared[batch]) {
      FOR(a, s->terms) FOR(j, n) scaled[a * n + j] = s->factors[batch * s->terms + a] * x[j];
      multiply(m, s->terms * n, s->terms * n, s->table, scaled, y);
    } else {
      multiply_own(m, n, g->entries + batch * m * n, x, y);
    }
    scatter(m, y, g->cells + batch * LANES, out);
  }
}
