/* Products with one small matrix for each cell, stored as [batch][row][column][lane]. */
#define FOR(i, n) for (int64_t i = 0; i < (n); i++)

/* Copies in the row-major matrices of the cells from `first` to before `end`. */
void store(int64_t first, int64_t end, int64_t m, int64_t n, lanes *blocks, int64_t symmetric,
           const double *matrices) {
  const int64_t entries = symmetric ? m * (m + 1) / 2 : m * n;
  for (int64_t cell = first; cell < end; cell++, matrices += m * n) {
    double *entry = (double *)(blocks + cell / LANES * entries) + cell % LANES;
    FOR(i, m) FOR(j, symmetric ? i + 1 : n) {
      *entry = symmetric ? (matrices[i * n + j] + matrices[j * n + i]) / 2 : matrices[i * n + j];
      entry += LANES;
    }
  }
}

/* The reverse of `store`. */
void fetch(int64_t first, int64_t end, int64_t m, int64_t n, const lanes *blocks, int64_t symmetric,
           double *matrices) {
  const int64_t entries = symmetric ? m * (m + 1) / 2 : m * n;
  for (int64_t cell = first; cell < end; cell++, matrices += m * n) {
    const double *entry = (const double *)(blocks + cell / LANES * entries) + cell % LANES;
    FOR(i, m) FOR(j, symmetric ? i + 1 : n) {
      matrices[i * n + j] = *entry;
      if (symmetric) matrices[j * n + i] = *entry;
      entry += LANES;
    }
  }
}

void apply(int64_t cells, int64_t m, int64_t n, const lanes *blocks, const double *in, double *out) {
  lanes x[n], y[m];
  int32_t rows[LANES];
  for (int64_t first = 0; first < cells; first += LANES) {
    batch_cells(first, cells, rows);
    gather(n, in, rows, x);
    FOR(i, m) {
      lanes sum = {0};
      FOR(j, n) sum += stream(blocks++) * x[j];
      y[i] = sum;
    }
    scatter(m, y, rows, out);
  }
}

void apply_transposed(int64_t cells, int64_t m, int64_t n, const lanes *blocks, const double *in,
                      double *out) {
  lanes x[m], y[n];
  int32_t rows[LANES];
  for (int64_t first = 0; first < cells; first += LANES) {
    batch_cells(first, cells, rows);
    gather(m, in, rows, x);
    memset(y, 0, sizeof y);
    FOR(i, m) FOR(j, n) y[j] += stream(blocks++) * x[i];
    scatter(n, y, rows, out);
  }
}

/* For symmetric matrices, of which the lower triangles are stored. */
void apply_symmetric(int64_t cells, int64_t m, int64_t n, const lanes *blocks, const double *in,
                     double *out) {
  lanes x[n], y[n];
  int32_t rows[LANES];
  for (int64_t first = 0; first < cells; first += LANES) {
    batch_cells(first, cells, rows);
    gather(n, in, rows, x);
    multiply_symmetric(n, blocks + first / LANES * (n * (n + 1) / 2), x, y);
    scatter(n, y, rows, out);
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

void apply_shared(const sharing *s, int64_t cells, int64_t m, int64_t n, const lanes *blocks,
                  const double *in, double *out) {
  lanes x[n], scaled[s->terms * n], y[m + PANEL];
  int32_t rows[LANES];
  for (int64_t first = 0, batch = 0; first < cells; first += LANES, batch++) {
    if (!s->shared[batch]) {
      const int64_t count = cells - first < LANES ? cells - first : LANES;
      apply(count, m, n, blocks + batch * m * n, in + first * n, out + first * m);
      continue;
    }
    batch_cells(first, cells, rows);
    gather(n, in, rows, x);
    FOR(a, s->terms) FOR(j, n) scaled[a * n + j] = s->factors[batch * s->terms + a] * x[j];
    multiply(m, s->terms * n, s->terms * n, s->table, scaled, y);
    scatter(m, y, rows, out);
  }
}
