/* Products with one small matrix for each cell, stored as [batch][row][column][lane]. */
#define FOR(i, n) for (int64_t i = 0; i < (n); i++)

/* These products wait on memory, and the hardware does not prefetch across pages. */
static inline lanes stream(const lanes *entry) {
  __builtin_prefetch((const char *)entry + 4096);
  return *entry;
}

static inline void batch_cells(int64_t first, int64_t cells, int32_t *rows) {
  FOR(l, LANES) rows[l] = first + l < cells ? first + l : cells - 1;
}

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
    FOR(i, n) {
      lanes sum = {0};
      FOR(j, i) {
        const lanes entry = stream(blocks++);
        sum += entry * x[j];
        y[j] += entry * x[i];
      }
      y[i] = sum + stream(blocks++) * x[i];
    }
    scatter(n, y, rows, out);
  }
}
